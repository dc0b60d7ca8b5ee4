"""Solve y' = λ(y + g) + q on [−1, 1] for many λ with Re λ ≤ 0 and polynomials q, g at once.

Both routes give the Legendre series of w = y + g to round-off, at a cost that does not depend on
λ. Each first gives `gain`, the value y(1) for y(−1) = 0, which is all that the scan over the
pieces needs, and then the series for the true y(−1).
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import exprel

from tmu_fem.runtime.checks import TINY, Array
from tmu_fem.volterra import legendre
from tmu_fem.volterra.arithmetic import Numbers

SLOW = 4.0  # the pivots of `Slow` first vanish at λ = 4.49i, from the first zero of j₁
ROUND_OFF = 1e-17  # a series ends where a bound of its coefficients falls below this
UPWARD_LOSS = 3.0  # the logarithm of what the upward recurrence may amplify rounding by
MILLER_FACTOR, MILLER_MARGIN = 4, 20  # from so high an order, a wrong start has died out
OFF_ZERO = 1e-100  # moves a pivot that is exactly zero, and no other, as in Lentz's method


class Rates(NamedTuple):
    """The λ of each piece."""

    numbers: Numbers
    value: Array
    radius: Array  # |λ|; for a number that stands for two roots, the larger modulus

    def at(self, k: slice | Array) -> "Rates":
        return Rates(self.numbers[k], self.value[k], self.radius[k])


class _Ratios(NamedTuple):
    tau: dict[int, Array]  # yₙ/(λyₙ₋₁) for y' = λy, from n = 2
    pivot: Array  # 1/τ₁
    inverse: Array  # of the determinant of the equations for y₀ and y₁


class Slow:
    """|λ| ≤ SLOW: y is a polynomial to round-off, and its series solves a tridiagonal system.

    With r = y', integration gives yₙ = rₙ₋₁/(2n − 1) − rₙ₊₁/(2n + 3) for n ≥ 1. Eliminating from
    the top leaves yₙ = λτₙ yₙ₋₁ + σₙ. But y₁'s pivot vanishes at λ = πi, so y₀ and y₁ go together.
    """

    def __init__(self, rates: Rates, q: Array, g: Array | None) -> None:
        self.rates, self._g = rates, g
        lam, times = rates.value, rates.numbers.times
        if g is not None:
            q = q + lam * g
        self._ratios = _ratios(rates, _series_size(float(rates.radius.max()), q))
        self._sigma: dict[int, Array] = {}
        source = q[-1]
        for n in range(len(q), 1, -1):
            self._sigma[n] = times(source, self._ratios.tau[n])
            source = times(lam, self._sigma[n])
            if n < len(q):
                source += q[n]
            source *= -(2 * n - 3) / (2 * n + 1)
            source += q[n - 2]
        self._sources = (q[0] - q[1] * (1 / 3) if len(q) > 1 else q[0]), source
        self.gain = 2 * (times(lam, self._mean(self._sources[0])) + q[0])

    def series(self, start: Array, size: int) -> Array:
        """Return all coefficients of w that are above round-off, and at least `size`."""
        lam, times, tau = self.rates.value, self.rates.numbers.times, self._ratios.tau
        first, second = start + self._sources[0], self._sources[1]
        y = np.empty((max(size, len(tau) + 2), start.size), lam.dtype)
        y[0] = self._mean(first)
        y[1] = times(times(lam, first - second) + second, self._ratios.inverse)
        for n in range(2, len(tau) + 2):
            times(y[n - 1], lam, out=y[n])
            times(y[n], tau[n], out=y[n])
            if n in self._sigma:
                y[n] += self._sigma[n]
        y[len(tau) + 2 :] = 0.0
        if self._g is not None:
            y[: len(self._g)] += self._g
        return y

    def _mean(self, first: Array) -> Array:
        """Return y₀, given the right-hand side of its equation."""
        times, (_, pivot, inverse) = self.rates.numbers.times, self._ratios
        pull = times(self.rates.value, self._sources[1] * (1 / 3))
        return times(times(pivot, first) - pull, inverse)


class Fast:
    """|λ| > SLOW: w = P + A exp(λ(x + 1)) with a polynomial P, which is Filon's rule.

    `turn` is exp(2λ) as the scan has rounded it. With that very value the jumps of P
    telescope, and a huge λ leaves no spurious oscillation.
    """

    def __init__(self, rates: Rates, q: Array, g: Array | None, turn: Array) -> None:
        self.rates, self._turn = rates, turn
        times, inverse = rates.numbers.times, rates.numbers.inverse(rates.value)
        if g is not None:  # w is far smaller than g, so it must not be found as y + g
            q = q + legendre.differentiation(len(g)) @ g
        self._polynomial = np.empty(q.shape, turn.dtype)
        sums = np.zeros((2, turn.size), turn.dtype)  # of the even and the odd coefficients so far
        for n in range(len(q) - 1, -1, -1):
            times((2 * n + 1) * sums[1 - n % 2] - q[n], inverse, out=self._polynomial[n])
            sums[n % 2] += self._polynomial[n]
        if g is not None:
            sums -= [g[::2].sum(axis=0), g[1::2].sum(axis=0)]
        self._left = sums[0] - sums[1]
        self.gain = sums[0] + sums[1] - times(turn, self._left)

    def series(self, start: Array, size: int) -> Array:
        """Return `size` coefficients of w, which must be no fewer than q has."""
        return self.parts(start, size)[0]

    def parts(self, start: Array, size: int) -> tuple[Array, Array, "Exponential"]:
        """Return the series, A, and the exponential."""
        amplitude, exponential = start - self._left, Exponential(self.rates, self._turn, size)
        w = self.rates.numbers.times(exponential.series, amplitude)
        w[: len(self._polynomial)] += self._polynomial
        return w, amplitude, exponential


class Exponential:
    """The first `size` coefficients of exp(λ(x + 1)) for |λ| > SLOW, given exp(2λ).

    They are (2n + 1) exp(λ) iₙ(λ), with the modified spherical Bessel functions. Their recurrence
    is stable upwards until they begin to fall. Past that it runs down, as Miller did.
    """

    def __init__(self, rates: Rates, turn: Array, size: int) -> None:
        self._rates, self.series = rates, np.empty((size, turn.size), turn.dtype)
        loss = (size / rates.radius) ** 2 * -rates.value.real
        falls = (rates.radius < size) | (loss > UPWARD_LOSS)
        if not falls.all():  # cheaper for all than for most
            self._upwards(turn)
        self._low = selection(falls) if falls.any() else None
        if self._low is not None:
            self.series[:, self._low] = self._downwards(rates.at(self._low))

    def rest(self) -> Array:
        """Return the mean of the squared modulus of what the series omits, for complex λ."""
        rest = exprel(4 * self._rates.value.real) - legendre.mean_square(self.series)
        if self._low is not None:  # there the difference cancels
            square, total = self._rates.radius[self._low] ** 2, np.zeros(1)
            for n in range(max(self._tau), len(self.series) - 1, -1):
                total = square * np.abs(self._tau[n]) ** 2 * (total + 1 / (2 * n + 1))
            rest[self._low] = total * np.abs(self.series[-1, self._low]) ** 2
        return rest

    def _upwards(self, turn: Array) -> None:
        numbers, rows = self._rates.numbers, self.series
        times, inverse = numbers.times, numbers.inverse(self._rates.value)
        rows[0] = times(turn - 1, inverse) * 0.5
        rows[1] = times((turn + 1) * 0.5 - rows[0], inverse)
        for n in range(1, len(rows) - 1):
            np.subtract(rows[n - 1], (2 * n + 1) * times(inverse, rows[n]), out=rows[n + 1])
        rows.view(float)[:] *= 2 * np.arange(len(rows))[:, None] + 1.0

    def _downwards(self, rates: Rates) -> Array:
        size, times = len(self.series), rates.numbers.times
        top = min(MILLER_FACTOR * size, size + int(rates.radius.max())) + MILLER_MARGIN
        self._tau, pivot, inverse = _ratios(rates, top, OFF_ZERO)
        rows = np.empty((size, inverse.size), inverse.dtype)
        rows[0], rows[1] = times(pivot, inverse), times(rates.value, inverse)
        for n in range(2, size):
            times(times(rows[n - 1], rates.value), self._tau[n], out=rows[n])
        return rows


def routes(
    rates: Rates, q: Array, g: Array | None, turn: Array
) -> Iterator[tuple[slice | Array, Slow | Fast]]:
    """Yield each route that is needed, with its pieces. q and g are series of one shape."""
    fast = rates.radius > SLOW
    if not fast.all():
        k = selection(~fast)
        yield k, Slow(rates.at(k), q[:, k], None if g is None else g[:, k])
    if fast.any():
        k = selection(fast)
        yield k, Fast(rates.at(k), q[:, k], None if g is None else g[:, k], turn[k])


def selection(mask: Array) -> slice | Array:
    """Return an index for the true entries, which copies nothing if that is all of them."""
    return slice(None) if mask.all() else np.flatnonzero(mask)


def _ratios(rates: Rates, size: int, offset: float = 0.0) -> _Ratios:
    """Eliminate y' = λy from its first `size` coefficients down."""
    numbers, square = rates.numbers, rates.numbers.square(rates.value)
    tau, pivot = {}, np.full_like(square, 2 * size - 3)
    for n in range(size - 1, 1, -1):
        tau[n] = numbers.inverse(pivot + offset if offset else pivot)
        pivot = numbers.times(square, tau[n])
        pivot *= (2 * n - 3) / (2 * n + 1)
        pivot += 2 * n - 3
    determinant = pivot + square * (1 / 3) - numbers.times(pivot, rates.value)
    return _Ratios(tau, pivot, numbers.inverse(determinant))


def _series_size(radius: float, q: Array) -> int:
    """Return the number of coefficients after which those of y are below round-off."""
    sizes = np.abs(q).max(axis=1)
    sizes = sizes / max(sizes.max(), TINY)
    n, bound = 0, 1.0
    while n < len(q) + 1 or bound > ROUND_OFF:
        bound = (radius * bound + (sizes[n] if n < len(q) else 0.0)) / (2 * n + 1)
        n += 1
    return n + 1
