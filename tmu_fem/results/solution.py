"""The result of `solve_wave` and of `adapt_wave`."""

import math
import os
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike

from tmu_fem.evolution.interface import Norm
from tmu_fem.results.windows import Windows
from tmu_fem.runtime import checks, parallel
from tmu_fem.runtime.checks import Array
from tmu_fem.runtime.guard import guarded
from tmu_fem.space.fields import function
from tmu_fem.space.output.paraview import named_quantities, write_series
from tmu_fem.space.points import Locator, as_points, as_times
from tmu_fem.space.quantities import Of, Quantity
from tmu_fem.space.receivers import Receivers

_MANY_POINTS = 1000  # from here on, the values of every mode cost more than a few whole fields


class ErrorParts(NamedTuple):
    """The errors of the time mesh, of the basis, and of approximating the sources."""

    time: float
    basis: float
    sources: float


class MeshStep(NamedTuple):
    """The solution on one of the meshes of `adapt_wave`."""

    unknowns: int
    error: float
    norm: float
    spatial_error: float


class WaveSolution:
    """The discrete solution, kept as spatial modes times functions of time.

    All methods are collective, and want the same arguments on every rank.

    Attributes:
        error: the estimated error, in the norm that was asked for. From `solve_wave` it is the
            distance from the exact-in-time solution in V, so the error of V is not in it. From
            `adapt_wave` it is the whole error.
        error_parts: of the time mesh, the basis and the sources. With that of `spatial_error`,
            if there is one, their squares add up to error².
        norm: the solution's own norm: (∫ 2 × energy dt)^(1/2), or (∫ m(u, u) dt)^(1/2).
        converged: False if the tolerance was missed.
        nodes: the nodes of the time mesh.
        degree: the polynomial degree in time.
        modes: the number of spatial modes.
        spatial_error: the estimated error of V. This and the next two are None from `solve_wave`.
        cell_errors: where that error is made, as a piecewise constant function on the solution's
            mesh. The squares of its values add up to spatial_error².
        history: `unknowns`, `error`, `norm` and `spatial_error` on each mesh.
    """

    spatial_error: float | None = None
    cell_errors: fem.Function | None = None
    history: list[MeshStep] | None = None

    def __init__(
        self,
        V: fem.FunctionSpace,
        windows: Windows,
        errors: ErrorParts,
        norm: Norm,
        scale: float,
        converged: bool,
    ) -> None:
        self.error, self.error_parts = math.hypot(*errors), errors
        self.norm, self.converged = float(windows.norm[norm]), converged
        self.nodes, self.degree, self.modes = windows.nodes.copy(), windows.degree, windows.modes
        self._V, self._windows = V, windows
        self._scale = scale  # what the tolerance was relative to
        self._locator: Locator | None = None

    def __repr__(self) -> str:
        return (
            f"WaveSolution(modes={self.modes}, cells={self.nodes.size - 1}, degree={self.degree}, "
            f"error={self.error:.2e}, norm={self.norm:.2e})"
        )

    def __call__(self, t: float) -> fem.Function:
        """Return the displacement at time t, as a new function in V."""
        return self._field(t, 0, "displacement")

    def derivative(self, t: float) -> fem.Function:
        """Return the velocity at time t; at a node of the time mesh, the limit from the right."""
        return self._field(t, 1, "velocity")

    def energy(self, t: ArrayLike) -> Any:
        """Return the kinetic plus the potential energy, for a number or an array of times."""
        times = self._times(t)
        return self._windows.energy(times.ravel()).reshape(times.shape)[()]

    @guarded
    def at(
        self, points: ArrayLike, times: ArrayLike, *, derivative: bool = False, of: Of | None = None
    ) -> Array:
        """Return the displacement, or the velocity, at receivers with shape (n, gdim).

        `of` is a linear function from u to a UFL expression, such as its stress, to return in place
        of u. The result has shape (points, times) + the value shape, and is the same on every rank.
        """
        mesh = self._V.mesh
        with parallel.together(mesh.comm):
            order = int(checks.flag("derivative", derivative))
        parallel.require_same(mesh.comm, derivative=order)
        t, quantity = self._times(times), Quantity(self._V, of, "of")
        self._locator = self._locator or Locator(mesh)
        located = self._locator(as_points(mesh, points, mesh.geometry.dim, "points"), "a receiver")
        receivers = Receivers(located, quantity)
        if 0 < t.size < self.modes and located.count > _MANY_POINTS:
            parts = np.column_stack(
                [receivers.matrix @ self._entries(time, order) for time in t.flat]
            )
        else:
            parts = self._windows.traces(receivers.matrix, t.ravel(), order)
        return receivers.total(parts, t.shape)

    @guarded
    def write(
        self,
        path: str | os.PathLike[str],
        times: ArrayLike,
        *,
        fields: Mapping[str, Of] | None = None,
    ) -> None:
        """Write the fields "displacement" and "velocity" at increasing times, for ParaView.

        The suffix chooses the format: `.pvd` (VTK) and `.bp` (ADIOS2) keep the degree of V, and
        `.xdmf` interpolates to the degree of the mesh. Prisms have at most degree 2, and pyramids
        degree 1. Files are replaced only once all is written.

        `fields` names more of them, each a function like `of` in `at`. They may jump between
        cells, so each cell then has nodes of its own; `.xdmf` gets their values at its midpoint.
        """
        t = self._times(times).ravel()
        if not t.size or (np.diff(t) <= 0).any():
            raise ValueError("the times to write must be one or more, and strictly increasing")
        quantities = named_quantities(self._V, fields, taken=("displacement", "velocity"))
        frames = ((time, [self(time), self.derivative(time)]) for time in t.tolist())
        write_series(path, frames, quantities)

    def _times(self, t: ArrayLike) -> Array:
        return as_times(self._V.mesh, t, self._windows.nodes[-1])

    def _field(self, t: float, order: int, name: str) -> fem.Function:
        if (time := self._times(t)).ndim:
            raise ValueError("give one time; sol.at and sol.write take many")
        return function(self._V, self._entries(float(time), order), name)

    def _entries(self, time: float, order: int) -> Array:
        """Return this rank's entries of u (order 0) or of its velocity."""
        return self._windows.vectors(np.array([time]), order)[0]
