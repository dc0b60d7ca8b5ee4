"""What the Legendre series of damped oscillators omit, added up with its signs.

With z' = Lz + a polynomial, the tail R of the series after degree n obeys the same law, and is
orthogonal to that polynomial. So X = ∫ R Rᵀ dt solves LX + XLᵀ = the sum of R Rᵀ over the cells'
right ends, less that over their left ends. Those values follow from the coefficients n and n + 1.
"""

import numpy as np

from tmu_fem.runtime.checks import Array
from tmu_fem.volterra.duhamel import Duhamel


class Tails:
    """Collects those of the oscillators that are `taken`: they ring, and die away within T."""

    def __init__(self, oscillators: Duhamel, T: float) -> None:
        omega = oscillators.omega
        c = np.zeros(omega.size) if oscillators.damping is None else oscillators.damping
        self.taken = (c * T > 1) & (c < 2 * omega)
        self._omega, self._c, self._T = omega[self.taken] * T, c[self.taken] * T, T
        self._products = np.zeros((2 * self._c.size, 2 * self._c.size))

    def add(self, last: Array, degree: int, widths: Array) -> None:
        """Take the coefficients (`degree` and the next, cells, oscillators) of z."""
        u, v = np.ascontiguousarray(last[..., self.taken]).view(float) * widths[:, None] / self._T
        self._products += u.T @ v / (2 * (2 * degree + 1) * (2 * degree + 3))

    def norms(self, of_state: Array) -> Array:
        """Return the L² norm of each term's tail. `of_state` is as in `Residual`."""
        omega, c, m = self._omega, self._c, self._c.size
        L = np.array([[-c, -omega], [omega, 0 * c]]).transpose(2, 0, 1)
        left, right = L[:, None], L.mT[None]
        sums = (self._products + self._products.T).reshape(m, 2, m, 2).swapaxes(1, 2)
        ends = left @ sums @ right

        # Each 2 × 2 block is a Sylvester equation, which Cayley and Hamilton solve.
        squares, rates = (omega**2)[:, None, None, None], c[:, None, None, None]
        a, b = squares.swapaxes(0, 1) - squares, rates + rates.swapaxes(0, 1)
        known = left @ ends - ends @ right - rates.swapaxes(0, 1) * ends
        X = ((a + b * rates) * known + b * (left @ known)) / (a * (a + b * rates) + b**2 * squares)
        rows = of_state[:, :, self.taken].reshape(*of_state.shape[:2], 2 * m)
        X = X.swapaxes(1, 2).reshape(2 * m, 2 * m)
        return np.sqrt(self._T * np.abs((rows @ X * rows).sum(axis=(1, 2))))
