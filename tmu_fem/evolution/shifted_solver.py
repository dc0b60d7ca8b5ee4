"""Solves with A = K + σM that stay right for slow modes beside stiff ones.

Rounding the entries of K moves every eigenvalue by about ε × the largest. That can exceed the
whole eigenvalue of a thin member, and it gives a free body a spring. `Matrices.force` has no such
error. So where it matters, each solve is corrected by its residual in that product.
"""

from collections.abc import Callable
from contextlib import ExitStack

import numpy as np

from tmu_fem.algebra.linear_solver import Options
from tmu_fem.algebra.operator import Operator
from tmu_fem.evolution.inverse import Inverse
from tmu_fem.evolution.system import Matrices
from tmu_fem.runtime.checks import EPS, Array

Losses = Callable[[float, ExitStack], Operator]

MARGIN = 1e3  # of σ over the rounding of K, so that each correction gains three digits
HARMLESS = 100  # a σ this many times the wanted one is not worth a second factorisation
MOST_CORRECTIONS = 6
MILD = 1e-11  # of σ: with less rounding in K, even explicit inverses lose no digit that counts


class ShiftedSolver:
    """Products and solves with A on the free entries.

    Attributes:
        shift: σ.
        wanted: the σ that was asked for, which may be too small to be safe.
        rounding: how far the rounding of K's entries may move an eigenvalue.
        corrected: whether products and solves are those of `Matrices.force`. It may be set.
    """

    def __init__(self, matrices: Matrices, options: Options | None, cleanup: ExitStack) -> None:
        self._matrices, self._inverse = matrices, Inverse(matrices, options, cleanup)
        self._of_loss = cleanup.enter_context(ExitStack())
        self.shift, self.wanted, self.corrected = 0.0, 0.0, False
        self.rounding = 2 * EPS * matrices.top
        self._measured, self._symmetric = False, True
        self._losses: Losses | None = None
        self._loss: Operator | None = None

    def set_shift(
        self, wanted: float, rtol: float, losses: Losses | None = None, symmetric: bool = True
    ) -> None:
        """Prepare to solve to `rtol`, with the `wanted` shift or the least that is safe.

        `losses` takes s = √σ to a further term of A on the free entries, such as s C.
        """
        if losses is not self._losses:
            self._losses, self._symmetric = losses, symmetric
            self.shift = np.inf  # so that A is made again
        self.wanted = wanted
        if not self._measured and MARGIN * self.rounding > HARMLESS * wanted:
            self._prepare(MARGIN * self.rounding, rtol)
            self.rounding, self._measured = self._rounding_of_moving_parts(), True
        if self.would_change(wanted):
            self._prepare(max(wanted, MARGIN * self.rounding), rtol)
        else:
            self._inverse.require(rtol)

    def would_change(self, wanted: float) -> bool:
        """Tell whether asking for a shift leads to one that is far from the present."""
        return not 1 / 2 <= self.shift / max(wanted, MARGIN * self.rounding) <= 2

    def __matmul__(self, x: Array) -> Array:
        if not self.corrected:
            return self._inverse @ x
        return self.lossless(x) if self._loss is None else self.lossless(x) + self._loss @ x

    def lossless(self, x: Array) -> Array:
        """Return (K + σM) x."""
        matrices = self._matrices
        y = matrices.force(matrices.padded(x))[matrices.free] if self.corrected else matrices.K @ x
        return y + self.shift * (matrices.M @ x)

    def solve(self, b: Array) -> Array:
        """Return A⁻¹ b."""
        x = self._inverse.solve(b)
        if not self.corrected:
            return x
        dot = self._matrices.dot
        square = dot(x, b)
        for _ in range(MOST_CORRECTIONS):
            residual = b - self @ x
            correction = self._inverse.solve(residual)
            x += correction
            left = dot(correction, residual) * (self.rounding / self.shift) ** 2
            if abs(left) <= EPS**2 * square:
                break
        return x

    def doubt(self, mu: Array) -> Array:
        """Return how far round-off in K may move the eigenvalues `mu`."""
        if not self.corrected:
            return np.full(mu.shape, self.rounding)
        return np.sqrt(EPS * self.rounding * np.abs(mu))  # strains are rounded, not their squares

    def _prepare(self, shift: float, rtol: float) -> None:
        self.shift = shift
        terms = [(1.0, self._matrices.K), (shift, self._matrices.M)]
        self._of_loss.close()
        self._loss = self._losses(np.sqrt(shift), self._of_loss) if self._losses else None
        terms += [] if self._loss is None else [(1.0, self._loss)]
        is_mild = self.rounding < MILD * shift
        self._inverse.renew(terms, self._symmetric, is_mild)
        self._inverse.require(rtol)

    def _rounding_of_moving_parts(self) -> float:
        """Leave out the entries that a penalty holds: they are huge, but no slow mode has them."""
        K, M = self._matrices.K, self._matrices.M
        follows = self.shift * self._inverse.solve(M @ (1 + M.random()))  # about 1 where not held
        ratios = np.abs(K.diagonal()) / M.diagonal()
        return 2 * EPS * self._matrices.largest(ratios * np.minimum(follows**2, 1.0))
