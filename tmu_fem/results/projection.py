"""The H¹_μ projection onto one time mesh, for many oscillators at once.

On a cell, u = mean + slope × x + bubbles, for x in [−1, 1]. One choice of bubbles is orthogonal
in both the mass and the stiffness product, so they condense for any ω by a division. That leaves
a tridiagonal system for each oscillator. Its elimination is arranged to add only positive
numbers, which keeps every digit on any mesh.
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

    Backwards from T, the cells to come cost e u² − 2 q u. Returns s / 2 and d / 2.
    """
    (a, b), (f, g) = stiffness, force
    offset, factor = np.empty((2, *a.shape))
    e, q = np.zeros((2, a.shape[1]))
    for k in range(len(a) - 1, -1, -1):
        pivot, pull = a[k] + b[k] + e, 2 * a[k] + e
        offset[k], factor[k] = (f[k] + g[k] + q) / pivot, pull / pivot
        e = (4 * a[k] * b[k] + e * (a[k] + b[k])) / pivot
        q = q + 2 * f[k] - pull * offset[k]
    result, u = np.empty((2, *a.shape)), np.zeros(a.shape[1])
    for k in range(len(a)):
        step = offset[k] - factor[k] * u
        result[0, k], result[1, k] = u + step / 2, step / 2
        u = u + step
    return result


def _contract(matrix: Array, array: Array) -> Array:
    return np.tensordot(matrix, array, 1)


@cache
def _bubbles(size: int) -> tuple[Array, Array]:
    """Return the bubbles' series as columns, with orthonormal derivatives, and mean squares."""
    n, means = np.arange(1, size - 1), 1 / (2 * np.arange(size) + 1)
    integrals = (np.eye(size)[:, n + 1] - np.eye(size)[:, n - 1]) / np.sqrt(2 * n + 1)
    masses, rotation = eigh(integrals.T * means @ integrals)
    return integrals @ rotation, masses
