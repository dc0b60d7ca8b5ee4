"""The H¹_μ projection onto one time mesh, for many oscillators at once.

On a cell, u = mean + slope × x + bubbles, for x in [−1, 1]. One choice of bubbles is orthogonal
in both the mass and the stiffness product, so they condense for any ω by a division. That leaves
a tridiagonal system for each oscillator. Its elimination keeps the stiffness between nodes apart
from the mass at them, and the steps of u apart from its values, so no digit is lost on any mesh.
"""

from functools import cache

import numpy as np
from scipy.linalg import eigh

from tmu_fem.evolution.interface import Motion
from tmu_fem.runtime.checks import Array
from tmu_fem.volterra import legendre


def project_batch(motion: Motion, nodes: Array, degree: int) -> tuple[Array, Array]:
    """Return the series (n, cells, oscillators) of u_h, which starts as u does, and its errors.

    Those are squared, with shape (2, cells, oscillators): in H¹_μ, then in L².
    """
    moments, omega = motion.moments(nodes, degree), motion.omega
    moments.series[0] -= 1j * motion.initial.imag  # what is left starts from zero
    size, half = len(moments.series), np.diff(nodes)[:, None] / 2
    means = 1 / (2 * np.arange(size) + 1)
    bubbles, masses = _bubbles(size)
    differentiate = legendre.differentiation(size)
    kappa = half * omega
    C, S = half * moments.series.real, kappa * half * moments.series.imag

    condensed = 1 / (1 + kappa**2 * masses[:, None, None])
    loads = legendre.apply((differentiate @ bubbles).T * means, C)
    loads += legendre.apply(bubbles.T * means, S)
    couplings = bubbles[:2] * means[:2, None]  # of the bubbles with the mean and the slope
    stiffness = kappa**2 * (means[:2, None, None] - kappa**2 * _contract(couplings**2, condensed))
    stiffness[1] += 1
    force = S[:2] * means[:2, None, None] - kappa**2 * _contract(couplings, condensed * loads)
    force[1] += C[0]

    linear = _sweep(stiffness / (2 * half), force / half)
    series = _contract(bubbles, condensed * (loads - kappa**2 * _contract(couplings.T, linear)))
    series[:2] += linear
    z = legendre.apply(differentiate, series) / half + 1j * omega * series
    series[0] += motion.initial.imag / omega
    in_values = (
        2 * half * legendre.mean_square(moments.series.imag - z.imag) + moments.rests[..., 1]
    )
    return series, np.array([moments.distance(nodes, z), in_values / omega**2])


def _sweep(stiffness: Array, force: Array) -> Array:
    """Minimise Σ (a s² + b d² − 2 f s − 2 g d), where s and d are each cell's uR + uL and uR − uL.

    u starts from zero. Returns s / 2 and d / 2.
    """
    (a, b), (f, g) = stiffness, force
    masses, loads = 2 * a, f + g
    masses[:-1] += masses[1:]
    loads[:-1] = f[:-1] + f[1:] + (g[:-1] - g[1:])
    u, d = _chain(b - a, masses, loads)
    return np.array([u - d / 2, d / 2])


def _chain(springs: Array, masses: Array, loads: Array) -> tuple[Array, Array]:
    """Minimise Σ (spring d² + mass u² − 2 load u), for each cell's u = uR and d = uR − uL.

    Cyclic reduction: cells are joined in pairs, by eliminating the node between them.
    """
    if len(springs) == 1:
        u = loads / (springs + masses)
        return u, u
    pairs = len(springs) // 2
    first, second = slice(0, 2 * pairs, 2), slice(1, None, 2)
    left, right, mass, load = springs[first], springs[second], masses[first], loads[first]
    pivot = left + right + mass
    to_left, to_right = left / pivot, right / pivot

    kept = np.minimum(np.arange(1, len(springs) + 1, 2), len(springs) - 1)  # an odd cell stays
    joined = springs[kept], masses[kept], loads[kept]
    joined[0][:pairs] = left * to_right
    for total, part in zip(joined[1:], (mass, load), strict=True):
        total[:pairs] += to_right * part
        total[: pairs - 1] += (to_left * part)[1:]
    u, d = np.empty((2, *springs.shape))
    u[kept], d[kept] = _chain(*joined)

    end, step = u[second], d[second]
    start = np.concatenate([np.zeros_like(end[:1]), end[:-1]])
    u[first] = to_left * start + to_right * end + load / pivot
    d[first] = to_right * step + (load - mass * start) / pivot
    d[second] = to_left * step - (load - mass * end) / pivot
    return u, d


def _contract(matrix: Array, array: Array) -> Array:
    return np.tensordot(matrix, array, 1)


@cache
def _bubbles(size: int) -> tuple[Array, Array]:
    """Return the bubbles' series as columns, with orthonormal derivatives, and mean squares."""
    n, means = np.arange(1, size - 1), 1 / (2 * np.arange(size) + 1)
    integrals = (np.eye(size)[:, n + 1] - np.eye(size)[:, n - 1]) / np.sqrt(2 * n + 1)
    masses, rotation = eigh(integrals.T * means @ integrals)
    return integrals @ rotation, masses
