"""u'' + cu' + ω²u = f as one equation w' = λw + f, where λ² + cλ + ω² = 0 and w = u' + (c + λ)u.

The regimes differ in what kind of number λ is: complex, two real roots side by side, or, where
the roots are too close to be told apart, −c/2 + J with J² = c²/4 − ω². In each, w is two reals,
stored as one complex number, and z = u' + iωu is a well-conditioned linear map of them.

What a series of N terms omits, R, needs no quadrature. R' − λR is a polynomial to which R is
orthogonal, so the integrals of products of R's parts follow from its values at the two ends.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator

import numpy as np
from scipy.special import exprel

from tmu_fem.runtime.checks import TINY, Array
from tmu_fem.volterra.arithmetic import Numbers, Pairs, packed
from tmu_fem.volterra.pieces import Fast, Rates, Slow, selection

NEAR_CRITICAL = (0.95, 1.02)  # damping ratios outside which the roots' gap costs a factor of 3
DISTINCT = 1.0  # c × the time span, from which two real roots have drifted apart

Routes = list[tuple[slice | Array, Slow | Fast]]
# Some pieces, the series of w on them, and the means of Re², Re Im and Im² of what it omits.
Expansion = tuple[slice | Array, Array, Array | None]


class Regime(ABC):
    """Oscillators of one kind. Arrays of w have a last axis of `width` columns for each."""

    width = 1
    numbers = Numbers()
    rate: Array  # λ
    radius: Array  # see `Rates`
    frequency: Array | None = None  # of a rotation that `decayed` leaves out
    to_z: Array | None = None  # (2, 2, oscillators); None if w is z
    from_z: Array | None = None

    @abstractmethod
    def decayed(self, w: Array, time: Array) -> Array:
        """Return exp(λ time) w, for a column of times."""

    @abstractmethod
    def expansions(self, routes: Routes, starts: Array, size: int) -> Iterator[Expansion]:
        """Expand w in at least `size` terms, which is more than the load has."""

    def rates(self, half: Array) -> Rates:
        """Return λ on pieces with a column of half-widths, flattened."""
        return Rates(self.numbers, (half * self.rate).ravel(), (half * self.radius).ravel())

    def scales(self, half: Array) -> Array:
        """Return sizes of the two reals in w'' that stir z about equally, as one complex number."""
        return np.full((half.size, self.rate.size), 1 + 1j)


class Oscillating(Regime):
    """Below critical damping λ = −c/2 + i√(ω² − c²/4). Without damping, w is z."""

    def __init__(self, omega: Array, c: Array) -> None:
        ratio = c / np.maximum(2 * omega, TINY)
        root = np.sqrt((1 - ratio) * (1 + ratio))
        self.frequency, self.radius = omega * root, omega
        self.rate = packed(-c / 2, self.frequency)
        if c.any():
            self.to_z, self.from_z = _shear(-ratio / root, 1 / root), _shear(ratio, root)

    def decayed(self, w: Array, time: Array) -> Array:
        return w if self.to_z is None else w * np.exp(time * self.rate.real)

    def expansions(self, routes: Routes, starts: Array, size: int) -> Iterator[Expansion]:
        for k, route in routes:
            if isinstance(route, Slow):
                yield k, route.series(starts[k], size), None
                continue
            w, amplitude, exponential = route.parts(starts[k], size + 1)
            modulus = (amplitude.real**2 + amplitude.imag**2) * exponential.rest()
            modulus += (w[-1].real ** 2 + w[-1].imag ** 2) / (2 * size + 1)
            u, v = _last_two(w)
            square = route.rates.value * u * v
            products = [modulus + square.real, square.imag, modulus - square.real]
            yield k, w[:-1], np.array(products) / 2


class Creeping(Regime):
    """Above critical damping there are two real equations: the slow root's, then the fast one's."""

    width = 2

    def __init__(self, omega: Array, c: Array) -> None:
        gap = np.sqrt(c - 2 * omega) * np.sqrt(c + 2 * omega)
        fast = (c + gap) / 2
        slow = omega * (omega / fast)  # (c − gap)/2 would cancel
        self.radius = np.column_stack([slow, fast]).ravel()
        self.rate = -self.radius
        self.to_z = np.array([[-slow, fast], [omega, -omega]]) / gap
        one = np.ones_like(c)
        self.from_z = np.array([[one, _over(fast, omega)], [one, omega / fast]])

    def decayed(self, w: Array, time: Array) -> Array:
        return w * np.exp(time * self.rate)

    def scales(self, half: Array) -> Array:
        return np.square(np.maximum(half * self.radius, 1.0)).view(complex)

    def expansions(self, routes: Routes, starts: Array, size: int) -> Iterator[Expansion]:
        w, lam = np.empty((size + 1, starts.size)), np.empty(starts.size)
        for k, route in routes:
            w[:, k], lam[k] = route.series(starts[k], size + 1)[: size + 1], route.rates.value
        u, v = _last_two(w)
        own = lam * u * v
        slow, fast = lam[::2], lam[1::2]
        mixed = (u[::2] * v[1::2] + v[::2] * u[1::2]) * slow * _over(fast, slow + fast)
        yield slice(None), w[:-1].view(complex), np.array([own[::2], mixed, own[1::2]])


class Critical(Regime):
    """λ = −c/2 + J and w = (u' + cu/2) + uJ. Nothing is divided by the gap between the roots."""

    numbers: Pairs

    def __init__(self, omega: Array, c: Array) -> None:
        self._alpha = alpha = c / 2
        self.numbers = Pairs((alpha - omega) * (alpha + omega))
        self._root = np.sqrt(np.abs(self.numbers.delta))
        self._real_root = np.where(alpha > omega, self._root, 0.0)
        self.rate, self.radius = 1j - alpha, np.maximum(omega, alpha + self._real_root)
        self.to_z = _shear(-alpha, omega)
        self.from_z = _shear(_over(alpha, omega), _over(np.ones_like(c), omega))

    def decayed(self, w: Array, time: Array) -> Array:
        # With J² = r², exp(Jt) = cosh(rt) + J sinh(rt)/r. The growth exp(rt) joins the decay.
        gap, angle = 2 * time * self._real_root, time * (self._root - self._real_root)
        even = (1 + np.exp(-gap)) / 2 * np.cos(angle)
        odd = time * exprel(-gap) * np.sinc(angle / np.pi)
        decay = np.exp(time * (self._real_root - self._alpha))
        return self.numbers.times(w, packed(decay * even, decay * odd))

    def rates(self, half: Array) -> Rates:
        return super().rates(half)._replace(numbers=Pairs(np.tile(self.numbers.delta, len(half))))

    def scales(self, half: Array) -> Array:
        return 1 + 1j * half / np.maximum(half * self.radius, 1.0)

    def expansions(self, routes: Routes, starts: Array, size: int) -> Iterator[Expansion]:
        for k, route in routes:
            if isinstance(route, Slow):
                yield k, route.series(starts[k], size), None
                continue
            w, (numbers, lam, _) = route.series(starts[k], size + 1), route.rates
            u, v = (numbers.times(lam, x) for x in _last_two(w))
            # Lyapunov's equation for R = a + bJ, with λ = m + hJ, and dh = J²h.
            m, h, dh = lam.real, lam.imag, numbers.times(lam, np.array(1j)).real
            aa, bb = u.real * v.real, u.imag * v.imag
            ab = u.real * v.imag + u.imag * v.real
            mixed = (m * ab - h * aa - dh * bb) / (2 * (m**2 - h * dh))
            yield k, w[:-1], np.array([(aa - dh * mixed) / m, mixed, (bb - h * mixed) / m])


def regimes(omega: Array, c: Array, span: float) -> Iterator[tuple[slice | Array, Regime]]:
    """Sort oscillators that run for the time `span` into regimes."""
    oscillating = c <= 2 * NEAR_CRITICAL[0] * omega
    creeping = (c > 2 * NEAR_CRITICAL[1] * omega) & (c * span > DISTINCT)
    critical = ~oscillating & ~creeping
    for kind, members in ((Oscillating, oscillating), (Creeping, creeping), (Critical, critical)):
        if members.any():
            k = selection(members)
            yield k, kind(omega[k], c[k])


def mapped(matrix: Array | None, w: Array) -> Array:
    """Apply real 2 × 2 matrices to the real and imaginary parts of w."""
    if matrix is None:
        return w
    (a, b), (c, d) = matrix
    return packed(a * w.real + b * w.imag, c * w.real + d * w.imag)


def mapped_squares(matrix: Array | None, products: Array) -> Array:
    """Return the means of Re² and Im² after the map, as columns, from an `Expansion`'s."""
    squares = products[::2]
    if matrix is not None:
        a, b = matrix[:, 0], matrix[:, 1]
        squares = a * (a * products[0] + 2 * b * products[1]) + b * (b * products[2])
    return np.maximum(squares, 0.0).T


def _last_two(w: Array) -> tuple[Array, Array]:
    """Return u and v: all terms but the last omit λ(u + v) at x = 1, and ±λ(u − v) at x = −1."""
    n = len(w) - 1
    return w[n - 1] * (1 / (2 * n - 1)), w[n] * (1 / (2 * n + 1))


def _shear(b: Array, d: Array) -> Array:
    return np.array([[np.ones_like(b), b], [np.zeros_like(b), d]])


def _over(x: Array, y: Array) -> Array:
    """Return x/y, and 0 where y is 0: for ω = 0, z neither holds u nor needs it."""
    return np.divide(x, y, out=np.zeros_like(x), where=y != 0)
