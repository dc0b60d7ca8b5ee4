"""The result of `solve_wave`."""

import math
import os
from typing import Any, NamedTuple

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike

from tmu_fem.checks import Array
from tmu_fem.wave import fields
from tmu_fem.wave.factors import Factors
from tmu_fem.wave.output import write_series
from tmu_fem.wave.points import Locator, as_points, as_times

_TIMES_AT_ONCE = 2048


class ErrorParts(NamedTuple):
    """The errors of the time mesh, of the Krylov basis, and of compressing callable sources."""

    time: float
    basis: float
    sources: float


class WaveSolution:
    """The discrete solution, kept as spatial modes times functions of time.

    All methods are collective, and want the same arguments on every rank.

    Attributes:
        error: the estimated distance from the exact-in-time solution in V, in the space-time
            energy norm. The error of V itself is not in it.
        error_parts: its three parts; their squares add up to error².
        norm: the solution's own norm, (∫ 2 × energy dt)^(1/2).
        converged: False if the tolerance was missed.
        nodes: the nodes of the time mesh.
        degree: the polynomial degree in time.
        modes: the number of spatial modes.
    """

    def __init__(self, factors: Factors, errors: ErrorParts) -> None:
        modes, history = factors.modes, factors.history
        self.error, self.error_parts = math.hypot(*errors), errors
        self.norm, self.converged = history.norm, True
        self.nodes, self.degree = history.nodes.copy(), len(history.series) - 1
        self.modes = modes.omega.size
        self._V, self._factors = factors.V, factors
        self._modes, self._history = modes, history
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
        parts = [self._modes.energy(part, self._history(part)) for part in _split(times)]
        return np.concatenate(parts).reshape(times.shape)[()] / 2

    def at(self, points: ArrayLike, times: ArrayLike, *, derivative: bool = False) -> Array:
        """Return the displacement, or the velocity, at receivers with shape (n, gdim).

        The result has shape (points, times) + V's value shape, and is the same on every rank.
        """
        mesh, order = self._V.mesh, int(bool(derivative))
        t = self._times(times)
        self._locator = self._locator or Locator(mesh)
        located = self._locator(as_points(mesh, points, mesh.geometry.dim, "points"), "a receiver")
        u, lifts = fem.Function(self._V), self._modes.lifts

        def probe(vector: Array, dofs: Any = slice(None)) -> Array:
            fields.owned(u.x)[dofs] = vector
            u.x.scatter_forward()
            return located.evaluate(u)

        values = np.zeros((t.size, located.index.size, self._V.value_size))
        if t.size < self.modes * (1.0 if located.count > 1000 else 0.1):
            for row, time in zip(values, t.reshape(-1, 1), strict=True):
                row[:] = probe(self._factors.vectors(time, order)[0])
        else:  # probe the basis once, whatever the number of times
            rows = (row for _, block in self._factors.basis.rows(self.modes) for row in block)
            traces = np.array(
                [*(probe(row, self._factors.free) for row in rows), *map(probe, lifts.vectors)]
            )
            parts = [np.hstack(self._factors.coordinates(part, order)) for part in _split(t)]
            values = np.tensordot(np.vstack(parts), traces, 1)
        values = located.spread(mesh.comm, values.swapaxes(0, 1))
        return values.reshape(located.count, *t.shape, *self._V.value_shape)

    def write(self, path: str | os.PathLike[str], times: ArrayLike) -> None:
        """Write the fields "displacement" and "velocity" at increasing times, for ParaView.

        The suffix chooses the format: `.pvd` (VTK) and `.bp` (ADIOS2) keep the degree of V, and
        `.xdmf` interpolates to the degree of the mesh. Files are replaced only once all is written.
        """
        t = self._times(times).ravel()
        if not t.size or (np.diff(t) <= 0).any():
            raise ValueError("the times to write must be one or more, and strictly increasing")
        write_series(path, ((time, [self(time), self.derivative(time)]) for time in t.tolist()))

    def _times(self, t: ArrayLike) -> Array:
        return as_times(self._V.mesh, t, self._history.nodes[-1])

    def _field(self, t: float, order: int, name: str) -> fem.Function:
        if (time := self._times(t)).ndim:
            raise ValueError("give one time; sol.at and sol.write take many")
        return fields.function(self._V, self._factors.vectors(time[None], order)[0], name)


def _split(times: Array) -> list[Array]:
    return np.array_split(times.ravel(), times.size // _TIMES_AT_ONCE + 1)
