"""Second routes to the package's numbers. Nothing here imports tmu_fem."""

import itertools

import numpy as np
from numpy.polynomial import Legendre, legendre


def composite_gauss(edges, points=40):
    x, w = legendre.leggauss(points)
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
