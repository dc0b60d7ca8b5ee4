"""The result of `solve_harmonic`."""

import os

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike

from tmu_fem.algebra.basis import Basis
from tmu_fem.runtime import parallel
from tmu_fem.runtime.checks import Array
from tmu_fem.runtime.guard import guarded
from tmu_fem.space.fields import function
from tmu_fem.space.output.paraview import Frame, write_series
from tmu_fem.space.points import Locator, as_points
from tmu_fem.space.quantities import Of, Quantity
from tmu_fem.space.receivers import Receivers


class HarmonicSolution:
    """The amplitudes û in u = Re(û exp(2πift)), kept as a basis times coefficients.

    All methods are collective, and want the same arguments on every rank.

    Attributes:
        frequencies: in Hz, as they were given.
        errors: at each, the estimated relative error in the norm (ûᴴKû + ω² ûᴴMû)^(1/2). The error
            of V is not in it. At an undamped resonance it is infinite, and û is NaN.
        error: the largest of them.
        converged: False if the tolerance was missed.
        modes: the number of vectors in the basis.
    """

    def __init__(
        self,
        V: fem.FunctionSpace,
        frequencies: Array,
        basis: Basis,
        coefficients: Array,
        errors: Array,
        tol: float,
    ) -> None:
        self.frequencies, self.errors, self.error = frequencies.copy(), errors, float(errors.max())
        self.converged, self.modes = self.error <= tol, basis.size - 1
        self._V, self._basis, self._frequencies = V, basis, frequencies
        self._coefficients = np.where(np.isfinite(errors)[:, None], coefficients, np.nan)
        self._locator: Locator | None = None

    def __repr__(self) -> str:
        return (
            f"HarmonicSolution(frequencies={self._frequencies.size}, modes={self.modes}, "
            f"error={self.error:.2e})"
        )

    @guarded
    def at(self, points: ArrayLike, *, of: Of | None = None, derivative: int = 0) -> Array:
        """Return û at receivers with shape (n, gdim); the velocity's or acceleration's for 1 or 2.

        `of` is a linear function from u to a UFL expression, such as its stress, to return in place
        of u. The result is complex, with shape (points, frequencies) + the value shape.
        """
        mesh = self._V.mesh
        with parallel.together(mesh.comm):
            if not isinstance(derivative, int | np.integer | np.bool_) or not 0 <= derivative <= 2:
                raise ValueError(f"derivative must be 0, 1 or 2, got {derivative!r:.60}")
        parallel.require_same(mesh.comm, derivative=derivative)
        quantity = Quantity(self._V, of, "of")
        self._locator = self._locator or Locator(mesh)
        located = self._locator(as_points(mesh, points, mesh.geometry.dim, "points"), "a receiver")
        receivers = Receivers(located, quantity)
        blocks = self._basis.rows(self._basis.size)
        traces = np.hstack([receivers.matrix @ rows.T for _, rows in blocks])
        rates = (2j * np.pi * self._frequencies) ** int(derivative)
        values, shape = traces @ self._coefficients.T * rates, self._frequencies.shape
        return receivers.total(values.real, shape) + 1j * receivers.total(values.imag, shape)

    @guarded
    def write(self, path: str | os.PathLike[str]) -> None:
        """Write the fields "real" and "imaginary" for ParaView, whose time is then the frequency.

        The formats are those of `WaveSolution.write`. An undamped resonance has no frame.
        """
        rows = np.unique(self._frequencies, return_index=True)[1]
        rows = rows[np.isfinite(self._coefficients[rows, 0])]
        if not rows.size:
            raise ValueError("there is nothing to write: each frequency is an undamped resonance")
        write_series(path, map(self._frame, rows))

    def _frame(self, row: int) -> Frame:
        y = self._coefficients[row]
        parts = zip(
            self._basis.combine(np.array([y.real, y.imag])), ("real", "imaginary"), strict=True
        )
        return float(self._frequencies[row]), [function(self._V, *part) for part in parts]
