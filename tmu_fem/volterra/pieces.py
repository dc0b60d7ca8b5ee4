"""Solve y' = iκy + q on [−1, 1] for many κ ≥ 0 and polynomials q at once.

Both routes give the Legendre series of y to round-off, at a cost that does not depend on κ.
Each first gives `gain`, the value y(1) for y(−1) = 0, which is all that the scan over the
pieces needs, and then the series for the true y(−1).
"""

import numpy as np

from tmu_fem.checks import TINY, Array
from tmu_fem.volterra import legendre

SLOW = 4.0  # the pivots of `Slow` first vanish at 4.49, the first zero of j₁
ROUND_OFF = 1e-17  # a series ends where a bound of its coefficients falls below this
MILLER_MARGIN = 20  # orders past twice the last wanted, from which a wrong start has died out
MILLER_SEED = 1e-100  # leaves the recurrence room to grow


class Slow:
    """κ ≤ SLOW: y is a polynomial to round-off, and its series solves a tridiagonal system.

    With r = iκy + q, integration gives yₙ = rₙ₋₁/(2n − 1) − rₙ₊₁/(2n + 3) for n ≥ 1.
    Eliminating from the top leaves yₙ = iρₙ yₙ₋₁ + σₙ.
    """

    def __init__(self, kappa: Array, q: Array) -> None:
        terms = len(q)
        self._size = _series_size(float(kappa.max()), q)
        self._rho: dict[int, Array] = {}
        self._sigma: dict[int, Array] = {}
        rho, sigma = np.zeros_like(kappa), np.zeros(kappa.shape, complex)
        for n in range(self._size - 1, 0, -1):
            coupling = kappa / (2 * n + 3)
            inverse = 1 / (1 - coupling * rho)
            rho = self._rho[n] = kappa * inverse / (2 * n - 1)
            if n <= terms:
                source = q[n - 1] * (1 / (2 * n - 1))
                if n + 1 < terms:
                    source -= q[n + 1] * (1 / (2 * n + 3))
                sigma = self._sigma[n] = (source - 1j * sigma * coupling) * inverse
        self._first = 1 / (1 - kappa * rho / 3 - 1j * kappa)
        self._source = q[0] - (q[1] / 3 if terms > 1 else 0) - 1j * sigma * (kappa / 3)
        self.gain = 2 * (1j * kappa * self._first * self._source + q[0])

    def series(self, start: Array, size: int) -> tuple[Array, Array]:
        """Return at least `size` coefficients of y, and the mean squares (Re, Im) of the rest."""
        y = np.zeros((max(size, self._size), start.size), complex)
        y[0] = (start + self._source) * self._first
        for n in range(1, self._size):
            np.multiply(y[n - 1], self._rho[n], out=y[n])
            y[n] *= 1j
            if n in self._sigma:
                y[n] += self._sigma[n]
        return y, np.zeros((start.size, 2))


class Fast:
    """κ > SLOW: y = P + A exp(iκ(x + 1)) with a polynomial P, which is Filon's rule.

    `turn` is exp(2iκ) as the scan has rounded it. With that very value the jumps of P
    telescope, and a huge κ leaves no spurious oscillation.
    """

    def __init__(self, kappa: Array, q: Array, turn: Array) -> None:
        self._kappa = kappa
        self._polynomial = np.empty(q.shape, complex)
        sums = np.zeros((2, kappa.size), complex)  # of the even and the odd coefficients so far
        inverse = -1j / kappa
        for n in range(len(q) - 1, -1, -1):
            self._polynomial[n] = ((2 * n + 1) * sums[1 - n % 2] - q[n]) * inverse
            sums[n % 2] += self._polynomial[n]
        self._left = sums[0] - sums[1]
        self.gain = sums[0] + sums[1] - turn * self._left

    def series(self, start: Array, size: int) -> tuple[Array, Array]:
        """Return at least `size` coefficients of y, and the mean squares (Re, Im) of the rest."""
        size = max(size, len(self._polynomial))
        bessel, (even, odd) = _spherical_bessel(self._kappa, size)
        amplitude = (start - self._left) * np.exp(1j * self._kappa)
        n = np.arange(size)[:, None]
        y = (2 * n + 1) * np.array([1, 1j, -1, -1j])[n % 4] * bessel * amplitude
        real, imag = amplitude.real**2, amplitude.imag**2
        tails = np.column_stack([real * even + imag * odd, imag * even + real * odd])
        return y + legendre.padded(self._polynomial, size), tails


def _series_size(kappa: float, q: Array) -> int:
    """Return the number of coefficients after which those of y are below round-off."""
    sizes = np.abs(q).max(axis=1)
    sizes = sizes / max(sizes.max(), TINY)
    n, bound = 0, 1.0
    while n < len(q) + 1 or bound > ROUND_OFF:
        bound = (kappa * bound + (sizes[n] if n < len(q) else 0.0)) / (2 * n + 1)
        n += 1
    return n + 1


def _spherical_bessel(kappa: Array, size: int) -> tuple[Array, Array]:
    """Return jₙ(κ) for n < size, and Σ (2n + 1) jₙ² over the other even n and odd n, for κ > SLOW.

    The recurrences share their work among the orders, which SciPy's `spherical_jn` does not.
    """
    j = np.empty((size + 1, kappa.size))
    j[0] = np.sin(kappa) / kappa
    j[1] = (j[0] - np.cos(kappa)) / kappa
    for n in range(1, size - 1):
        j[n + 1] = (2 * n + 1) / kappa * j[n] - j[n - 1]
    swing = j[0] * np.cos(kappa)  # cos κx and sin κx have the mean squares (1 ± swing) / 2
    tail = np.array([1 + swing, 1 - swing]) / 2 - _by_parity(0, size) @ j[:size] ** 2

    low = np.flatnonzero(kappa < size)  # upwards is unstable there: run down, as Miller did
    if low.size:
        top = 2 * size + MILLER_MARGIN
        down = np.zeros((top + 2, low.size))
        down[top] = MILLER_SEED
        for n in range(top, 0, -1):
            down[n - 1] = (2 * n + 1) / kappa[low] * down[n] - down[n + 1]
        down *= (j[:2, low] * down[:2]).sum(axis=0) / (down[:2] ** 2).sum(axis=0)
        j[:size, low] = down[:size]
        tail[:, low] = _by_parity(size, top + 2) @ down[size:] ** 2
    return j[:size], tail


def _by_parity(start: int, stop: int) -> Array:
    """Return 2n + 1 for the orders in a range: the even ones in one row, the odd in the next."""
    n = np.arange(start, stop)
    return (2 * n + 1) * np.array([1 - n % 2, n % 2])
