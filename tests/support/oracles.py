"""Second routes to the package's numbers. Nothing here imports tmu_fem."""

import functools
import itertools

import numpy as np
from numpy.polynomial import Legendre, legendre

_gauss = functools.cache(legendre.leggauss)


def composite_gauss(edges, points=40):
    x, w = _gauss(points)
    a, h = np.asarray(edges)[:-1, None], np.diff(edges)[:, None]
    return (a + h * (x + 1) / 2).ravel(), (h * w / 2).ravel()


def projection(u, du, mu, nodes, degree, kinks=()):
    """Return the H¹_μ projection of u that keeps u(t0), and its error, by dense least squares."""

    def basis(t, derivative):
        cell = np.clip(np.searchsorted(nodes, t, side="right") - 1, 0, len(nodes) - 2)
        columns = []
        for k, n in itertools.product(range(len(nodes) - 1), range(degree)):
            slope = Legendre.basis(n, domain=nodes[k : k + 2]) / np.sqrt(nodes[k + 1] - nodes[k])
            clipped = np.clip(t, *nodes[k : k + 2])
            integral = slope.integ(lbnd=nodes[k])
            columns.append(slope(clipped) * (cell == k) if derivative else integral(clipped))
        return np.column_stack(columns)

    grid = np.linspace(nodes[0], nodes[-1], 20)
    t, w = composite_gauss(np.unique(np.concatenate([nodes, kinks, grid])))
    u0, weights = u(nodes[0]), np.sqrt(np.append(w, mu * w))
    A = np.vstack([basis(t, True), basis(t, False)]) * weights[:, None]
    b = np.append(du(t), u(t) - u0) * weights
    c = np.linalg.lstsq(A, b)[0]
    return lambda t: u0 + basis(t, False) @ c, np.linalg.norm(A @ c - b)


def step_response(omega, start):
    """Return u and u' for the load that is 1 after `start`."""
    return (
        lambda t: 2 * (np.sin(omega * np.maximum(t - start, 0) / 2) / omega) ** 2,
        lambda t: np.sin(omega * np.maximum(t - start, 0)) / omega,
    )


def rate(errors):
    """Return the last order of convergence, for meshes that are halved."""
    return np.log2(errors[-2] / errors[-1])


def plucked_error(corners, values, peak, T):
    """Return the exact energy error of a P1 function for the unit string plucked at `peak`.

    u_x ± u_t is the slope of u0's odd extension at x ± t: constant between kinks. The area
    of a triangle on either side of a kink is a closed form.
    """
    sides = corners[:, 1:] - corners[:, :1]
    u_x, u_t = np.linalg.solve(sides, (values[:, 1:] - values[:, :1])[..., None])[..., 0].T
    areas = abs(np.linalg.det(sides)) / 2
    kinks = np.add.outer(np.arange(-2 * np.ceil(T), 2 * T + 3, 2), [-peak, peak]).ravel()
    total = 0.0
    for sign in (1, -1):
        a, b, c = np.sort(corners @ [1, sign], axis=1).T
        s = np.clip(kinks[:, None], a, c)
        rising = np.minimum(s - a, b - a) ** 2 / np.maximum((b - a) * (c - a), 1e-300)
        falling = (c - np.maximum(s, b)) ** 2 / np.maximum((c - b) * (c - a), 1e-300)
        shares = np.diff(rising + (c - b) / (c - a) - falling, axis=0)
        slopes = np.resize([1 / peak, -1 / (1 - peak)], len(shares))[:, None]
        total += (shares * (slopes - u_x - sign * u_t) ** 2).sum(axis=0) @ areas / 2
    return np.sqrt(total)
