"""The result of `solve_wave`."""

import math
import os
from typing import Any, NamedTuple

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike

from tmu_fem.checks import Array
from tmu_fem.evolution.interface import Evolution, Norm
from tmu_fem.space import fields
from tmu_fem.space.paraview import write_series
from tmu_fem.space.points import Locator, as_points, as_times
from tmu_fem.wave.amplitudes import Amplitudes

_TIMES_AT_ONCE = 2048


class ErrorParts(NamedTuple):
    """The errors of the time mesh, of the Krylov basis, and of approximating the sources."""

    time: float
    basis: float
    sources: float


class WaveSolution:
    """The discrete solution, kept as spatial modes times functions of time.

    All methods are collective, and want the same arguments on every rank.

    Attributes:
        error: the estimated distance from the exact-in-time solution in V, in the norm that
            was asked for. The error of V itself is not in it.
        error_parts: its three parts; their squares add up to error².
        norm: the solution's own norm: (∫ 2 × energy dt)^(1/2), or (∫ m(u, u) dt)^(1/2).
        converged: False if the tolerance was missed.
        nodes: the nodes of the time mesh.
        degree: the polynomial degree in time.
        modes: the number of spatial modes.
    """

    def __init__(
        self,
        V: fem.FunctionSpace,
        evolution: Evolution,
        amplitudes: Amplitudes,
        errors: ErrorParts,
        norm: Norm,
        converged: bool,
    ) -> None:
        self.error, self.error_parts = math.hypot(*errors), errors
        self.norm, self.converged = float(amplitudes.norm[norm]), converged
        self.nodes, self.degree = amplitudes.nodes.copy(), len(amplitudes.series) - 1
        self.modes = evolution.omega.size
        self._V, self._evolution, self._amplitudes = V, evolution, amplitudes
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
        parts = [self._evolution.squares(part, self._amplitudes(part)) for part in _split(times)]
        return np.hstack(parts)[Norm.ENERGY].reshape(times.shape)[()] / 2

    def at(self, points: ArrayLike, times: ArrayLike, *, derivative: bool = False) -> Array:
        """Return the displacement, or the velocity, at receivers with shape (n, gdim).

        The result has shape (points, times) + V's value shape, and is the same on every rank.
        """
        mesh, order = self._V.mesh, int(bool(derivative))
        t = self._times(times)
        self._locator = self._locator or Locator(mesh)
        located = self._locator(as_points(mesh, points, mesh.geometry.dim, "points"), "a receiver")
        u, evolution = fem.Function(self._V), self._evolution

        def probe(vector: Array, dofs: Any = slice(None)) -> Array:
            fields.owned(u.x)[dofs] = vector
            u.x.scatter_forward()
            return located.evaluate(u)

        values = np.zeros((t.size, located.index.size, self._V.value_size))
        if t.size < self.modes * (1.0 if located.count > 1000 else 0.1):
            for row, time in zip(values, t.reshape(-1, 1), strict=True):
                row[:] = probe(evolution.vectors(*self._factors(time, order))[0])
        else:  # probe the basis once, whatever the number of times
            rows = (row for _, block in evolution.basis.rows(self.modes) for row in block)
            probed = [probe(row, evolution.free) for row in rows]
            of_basis = np.reshape(probed, (self.modes, *values.shape[1:]))
            of_modes = np.tensordot(evolution.rotation.T, of_basis, 1)
            traces = np.concatenate([of_modes, list(map(probe, evolution.lifts.vectors))])
            factors = (np.hstack(self._factors(part, order)) for part in _split(t))
            values = np.concatenate([np.tensordot(rows, traces, 1) for rows in factors])
        values = located.spread(mesh.comm, values.swapaxes(0, 1))
        return values.reshape(located.count, *t.shape, *self._V.value_shape)

    def write(self, path: str | os.PathLike[str], times: ArrayLike) -> None:
        """Write the fields "displacement" and "velocity" at increasing times, for ParaView.

        The suffix chooses the format: `.pvd` (VTK) and `.bp` (ADIOS2) keep the degree of V, and
        `.xdmf` interpolates to the degree of the mesh. Prisms have at most degree 2, and pyramids
        degree 1. Files are replaced only once all is written.
        """
        t = self._times(times).ravel()
        if not t.size or (np.diff(t) <= 0).any():
            raise ValueError("the times to write must be one or more, and strictly increasing")
        write_series(path, ((time, [self(time), self.derivative(time)]) for time in t.tolist()))

    def _times(self, t: ArrayLike) -> Array:
        return as_times(self._V.mesh, t, self._amplitudes.nodes[-1])

    def _field(self, t: float, order: int, name: str) -> fem.Function:
        if (time := self._times(t)).ndim:
            raise ValueError("give one time; sol.at and sol.write take many")
        entries = self._evolution.vectors(*self._factors(time[None], order))[0]
        return fields.function(self._V, entries, name)

    def _factors(self, times: Array, order: int) -> tuple[Array, Array]:
        """Return those of the modes and of the lifts, in u (order 0) or in its velocity."""
        return self._amplitudes(times)[order], self._evolution.lifts.at(times)[order]


def _split(times: Array) -> list[Array]:
    return np.array_split(times.ravel(), times.size // _TIMES_AT_ONCE + 1)
