"""What the Legendre series of damped oscillators omit, added up with its signs.

With z' = Lz + a polynomial, the tail R of the series after degree n obeys the same law, and is
orthogonal to that polynomial. So X = ∫ R Rᵀ dt solves LX + XLᵀ = the sum of R Rᵀ over the cells'
right ends, less that over their left ends. Those values follow from the coefficients n and n + 1.
"""

import numpy as np

from tmu_fem.runtime.checks import Array
from tmu_fem.volterra.duhamel import Duhamel

AT_ONCE = 64  # oscillators whose rows of X are held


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
        rows = of_state[:, :, self.taken].reshape(*of_state.shape[:2], len(self._products))
        squares = np.zeros(len(rows))
        for first in range(0, self._c.size, AT_ONCE):
            own, X = rows[..., 2 * first : 2 * (first + AT_ONCE)], self._solved(first)
            squares += (rows @ X.T * own).sum(axis=(1, 2))
        return np.sqrt(self._T * np.abs(squares))

    def _solved(self, first: int) -> Array:
        """Return the rows of X for some oscillators, with T as the unit of time."""
        omega, c, own = self._omega, self._c, slice(first, first + AT_ONCE)
        L = np.array([[-c, -omega], [omega, 0 * c]]).transpose(2, 0, 1)
        left, right, parts = L[own, None], L.mT, slice(2 * own.start, 2 * own.stop)
        sums = self._products[parts] + self._products[:, parts].T
        ends = left @ sums.reshape(-1, 2, c.size, 2).swapaxes(1, 2) @ right

        # Each 2 × 2 block is a Sylvester equation, which Cayley and Hamilton solve.
        square, rate = omega[own, None, None, None] ** 2, c[own, None, None, None]
        a, b = omega[:, None, None] ** 2 - square, c[:, None, None] + rate
        known = left @ ends - ends @ right - c[:, None, None] * ends
        X = ((a + b * rate) * known + b * (left @ known)) / (a * (a + b * rate) + b**2 * square)
        return X.swapaxes(1, 2).reshape(-1, 2 * c.size)
