"""Legendre moments of x' = Ax in 76 digits, by doubling a tiny step. No root is ever formed."""

from decimal import Decimal, localcontext
from math import comb

import numpy as np

FIRST_STEP = 70  # bits below the fastest time scale, and so the relative accuracy


def decimals(x):
    return np.vectorize(Decimal, otypes=[object])(np.asarray(x, float))


def damped_cells(omega, c, f, g, kick, initial, nodes, degree):
    """Solve u'' + cu' + ω²u = f + WeakDerivative(g) + an impulse at nodes[1], from nodes[0] = 0.

    f and g are the coefficients of 1, t and t². For z = u' + iωu, returns its values at the later
    nodes, its series (n, cells), and the squared errors (n, cells, Re or Im) at each degree.
    """
    with localcontext(prec=76):
        omega, c, kick = Decimal(omega), Decimal(c), Decimal(kick)
        f, g, nodes = decimals(f), decimals(g), decimals(nodes)
        read = np.array([[1, 0, *g], [0, 1, 0, 0, 0]])  # z from x = (u' − g, ωu, 1, t, t²)
        A = np.diag([0, 0, 1, 2], -1).astype(object)
        A[0], A[1] = [0, 0, *f] - c * read[0] - omega * read[1], omega * read[0]
        x = decimals([initial.real, initial.imag, 1, 0, 0])
        orders = range(degree + 1)
        shifted = [[(-1) ** (n + k) * comb(n, k) * comb(n + k, k) for k in orders] for n in orders]
        odd = np.array([[2 * n + 1] for n in orders], object)
        ends, series, rests = [], [], []
        for cell, width in enumerate(np.diff(nodes)):
            x[0] += kick * (cell == 1)
            x, powers, products = _means(A * width, x, degree)
            own = odd * (np.array(shifted, object) @ powers @ read.T)
            ends.append(read @ x)
            series.append(own)
            rests.append(width * (np.diag(read @ products @ read.T) - np.cumsum(own**2 / odd, 0)))
    ends, series, rests = (np.array(part, float) for part in (ends, series, rests))
    return ends @ [1, 1j], (series @ [1, 1j]).T, rests.transpose(1, 0, 2)


def _means(A, x, degree):
    """Return x(1), and the integrals over (0, 1) of tᵏx and of xxᵀ."""
    doublings = FIRST_STEP + int(abs(A).max()).bit_length()
    orders, step = range(degree + 1), Decimal(2) ** -doublings
    binomials = np.array([[comb(k, j) for j in orders] for k in orders], object)
    halves = np.array([[Decimal(2) ** -(k + 1)] for k in orders])
    flow, products = np.eye(len(x), dtype=object) + A * step, np.outer(x, x)
    powers = np.array([x / (k + 1) for k in orders])
    for _ in range(doublings):
        powers = (powers + binomials @ powers @ flow.T) * halves
        products = (products + flow @ products @ flow.T) / 2
        flow = flow @ flow
    return flow @ x, powers, products
