"""The numbers in which an oscillator is the scalar equation w' = λw + f."""

import numpy as np

from tmu_fem.runtime.checks import Array


class Numbers:
    """Real or complex numbers, as NumPy has them."""

    def __getitem__(self, k: slice | Array) -> "Numbers":
        """Return the arithmetic of some of the entries."""
        return self

    def times(self, x: Array, y: Array, out: Array | None = None) -> Array:
        return np.multiply(x, y, out=out)

    def inverse(self, x: Array) -> Array:
        return np.reciprocal(x)

    def square(self, x: Array) -> Array:
        """Return x², as a real array if it is one: that saves most of the work without damping."""
        square = self.times(x, x)
        return square if square.imag.any() else np.ascontiguousarray(square.real)


class Pairs(Numbers):
    """Numbers a + bJ with J² = δ, for a real δ of either sign or zero, along the last axis.

    They are stored as a + bi, so that sums and real multiples are NumPy's own.
    """

    def __init__(self, delta: Array) -> None:
        self.delta = delta

    def __getitem__(self, k: slice | Array) -> "Pairs":
        return Pairs(self.delta[k])

    def times(self, x: Array, y: Array, out: Array | None = None) -> Array:
        a, b, c, d = x.real, x.imag, y.real, y.imag
        return packed(a * c + self.delta * b * d, a * d + b * c, out)

    def inverse(self, x: Array) -> Array:
        return x.conj() * (1 / (x.real**2 - self.delta * x.imag**2))


def packed(real: Array, imag: Array, out: Array | None = None) -> Array:
    """Return real + i imag, for arrays of one shape."""
    result = np.empty(real.shape, complex) if out is None else out
    result.real, result.imag = real, imag
    return result
