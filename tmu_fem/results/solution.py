"""The result of `solve_wave` and of `adapt_wave`."""

import math
import os
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike
from scipy import sparse

from tmu_fem.evolution.interface import Norm
from tmu_fem.results.outputs.envelope import HIGHEST_DEGREE, envelope
from tmu_fem.results.outputs.integrals import functional
from tmu_fem.results.outputs.reactions import Supports
from tmu_fem.results.storage import solution_file
from tmu_fem.results.storage.archive import checked_path
from tmu_fem.results.windows import Windows
from tmu_fem.runtime import checks, parallel
from tmu_fem.runtime.checks import Array
from tmu_fem.runtime.guard import guarded
from tmu_fem.runtime.threads import one_blas_thread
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
        certified: whether `error` is a proven upper bound, as `certify=True` makes it.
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

    certified: bool = False
    spatial_error: float | None = None
    cell_errors: fem.Function | None = None
    history: list[MeshStep] | None = None

    def __init__(
        self,
        V: fem.FunctionSpace,
        windows: Windows,
        supports: Supports,
        errors: ErrorParts,
        norm: Norm,
        scale: float,
        converged: bool,
    ) -> None:
        self.error, self.error_parts = math.hypot(*errors), errors
        self.norm, self.converged = float(windows.norm[norm]), converged
        self.nodes, self.degree, self.modes = windows.nodes.copy(), windows.degree, windows.modes
        self._V, self._windows, self._supports, self._norm = V, windows, supports, norm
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
        self, points: ArrayLike, times: ArrayLike, *, derivative: int = 0, of: Of | None = None
    ) -> Array:
        """Return the displacement at receivers with shape (n, gdim).

        `derivative` 1, or True, gives the velocity, and 2 the acceleration. `of` is a linear
        function from u to a UFL expression, such as its stress, to return in place of u. The
        result has shape (points, times) + the value shape, and is the same on every rank.
        """
        mesh, order = self._V.mesh, self._order(derivative)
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
    def reaction(self, bc: Any, times: ArrayLike) -> Array:
        """Return the resultant that a support exerts on the body, with shape times + value shape.

        `bc` is a `DirichletBC` or a `DrivenBoundary` whose dofs were held, or any part of one.
        """
        t = self._times(times)
        resultant = self._supports.reaction(self._V, self._windows, bc, t.ravel())
        return resultant.reshape(t.shape + self._V.value_shape)

    @guarded
    def integral(self, form: Callable[[Any], Any], times: ArrayLike, derivative: int = 0) -> Any:
        """Return form(u) at the times: any UFL functional that is linear in u, such as a flux.

        With `derivative` 1 or 2, it is that of the velocity or of the acceleration.
        """
        order, t = self._order(derivative), self._times(times)
        row = sparse.csr_array(functional(self._V, form)[None])
        values = parallel.total(self._V.mesh.comm, self._windows.traces(row, t.ravel(), order))
        return values.reshape(t.shape)[()]

    @guarded
    @one_blas_thread()
    def envelope(
        self, of: Of | None = None, derivative: int = 0, *, degree: int | None = None
    ) -> fem.Function:
        """Return a discontinuous function: at each node, the largest |of(u)| over all time.

        `of` and `derivative` are as in `at`. Vectors and tensors count by the root of the sum of
        their entries' squares, so √1.5 dev σ gives von Mises' stress. The function's `degree` is by
        default that of of(u), up to V's. With 0, the nodes are the cells' midpoints.
        """
        order, comm = self._order(derivative), self._V.mesh.comm
        with parallel.together(comm):
            if degree is not None:
                degree = checks.count("degree", degree, HIGHEST_DEGREE, least=0)
        parallel.require_same(comm, degree=degree)
        return envelope(self._V, self._windows, Quantity(self._V, of, "of"), order, degree)

    @guarded
    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the solution's factors to one file, which `read_solution` opens on any ranks.

        The file does not hold V. An older one is replaced only once all is written.
        """
        errors = self.cell_errors
        if errors is not None:
            topology = self._V.mesh.topology
            cells = topology.index_map(topology.dim).size_local
            errors = errors.x.array[errors.function_space.dofmap.list[:cells, 0]]
        contents = solution_file.Contents(
            self._windows,
            self._supports,
            self._norm,
            np.array(self.error_parts),
            self._scale,
            self.converged,
            np.array(self.history or [], float).reshape(-1, 4),
            errors,
            self.certified,
        )
        solution_file.write(checked_path(path, self._V.mesh.comm), self._V, contents)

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

    def _add_spatial_error(self, history: list[MeshStep], cell_errors: Array) -> None:
        """Take the errors of `adapt_wave`: on each mesh, and on this rank's cells of the last."""
        constants, entries = fem.functionspace(self._V.mesh, ("DG", 0)), np.empty(cell_errors.size)
        entries[constants.dofmap.list[: entries.size, 0]] = cell_errors
        self.cell_errors, self.history = function(constants, entries, "error"), history
        self.error, self.spatial_error = history[-1].error, history[-1].spatial_error

    def _order(self, derivative: Any) -> int:
        with parallel.together(self._V.mesh.comm):
            order = checks.derivative(derivative)
        parallel.require_same(self._V.mesh.comm, derivative=order)
        return order

    def _times(self, t: ArrayLike) -> Array:
        return as_times(self._V.mesh, t, self._windows.nodes[-1])

    def _field(self, t: float, order: int, name: str) -> fem.Function:
        if (time := self._times(t)).ndim:
            raise ValueError("give one time; sol.at and sol.write take many")
        return function(self._V, self._entries(float(time), order), name)

    def _entries(self, time: float, order: int) -> Array:
        """Return this rank's entries of u (order 0) or of a derivative."""
        return self._windows.vectors(np.array([time]), order)[0]


@guarded
def read_solution(path: str | os.PathLike[str], V: fem.FunctionSpace) -> WaveSolution:
    """Return the solution that `sol.save` wrote, in the same space on the same mesh. Collective.

    The ranks may be others. A file that is cut short, is of a later version or belongs to another
    space is refused.
    """
    if not isinstance(V, fem.FunctionSpace) or V.component():
        raise ValueError(f"V must be a whole dolfinx.fem.FunctionSpace, got {V!r:.60}")
    saved = solution_file.read(checked_path(path, V.mesh.comm), V)
    errors, norm = ErrorParts(*saved.error_parts.tolist()), Norm(saved.norm)
    solution = WaveSolution(
        V, saved.windows, saved.supports, errors, norm, saved.scale, saved.converged
    )
    solution.certified = saved.certified
    if saved.cell_errors is not None and saved.history.size:
        history = [MeshStep(int(size), *rest) for size, *rest in saved.history.tolist()]
        solution._add_spatial_error(history, saved.cell_errors)
    return solution
