"""The modes' coefficients as functions of time: the time mesh, and the projection onto it."""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from tmu_fem import parallel
from tmu_fem.checks import Array
from tmu_fem.ode.refine import Refinement, local_errors
from tmu_fem.progress import Progress
from tmu_fem.volterra import legendre
from tmu_fem.volterra.panels import Panels, locate
from tmu_fem.wave.batch import project_batch
from tmu_fem.wave.modes import Modes

_IN_FLIGHT = 2**21  # coefficients


@dataclass(frozen=True, eq=False)
class History:
    """The modes' Legendre series (n, cells, modes), with their squared error on each cell."""

    nodes: Array
    series: Array
    errors: Array
    norm: float

    @classmethod
    def on(cls, nodes: Array, degree: int, modes: Modes, comm: MPI.Intracomm) -> "History":
        """Project the exact-in-time solution onto a mesh. Collective."""
        own = parallel.share(modes.omega.size, comm)
        series = np.empty((degree + 1, nodes.size - 1, own.stop - own.start))
        errors, start = np.zeros(nodes.size - 1), 0
        for batch in modes.batches(comm, _batch_size(nodes, degree)):
            part, squares = project_batch(batch.moments(nodes, degree), nodes, batch.omega)
            series[..., start : start + batch.omega.size] = part
            errors, start = errors + squares.sum(axis=1), start + batch.omega.size
        series = parallel.gather(comm, series, axis=2)
        return cls(nodes, series, parallel.total(comm, errors), _norm(nodes, series, modes))

    @classmethod
    def adapted(
        cls,
        nodes: Array,
        refinement: Refinement,
        modes: Modes,
        norm: float,
        comm: MPI.Intracomm,
        progress: Progress,
    ) -> "History":
        """Refine from `nodes` for a solution of about the given norm. Collective."""
        degree, latest = refinement.degree, list[History]()

        def lower_bound(nodes: Array) -> tuple[Array, float]:
            progress(f"refining the time mesh: {nodes.size - 1:,} cells")
            errors = np.zeros(nodes.size - 1)
            for batch in modes.batches(comm, _batch_size(nodes, degree)):
                errors += local_errors(batch.moments(nodes, degree), nodes)
            return parallel.total(comm, errors), norm

        def true_error(nodes: Array) -> tuple[Array, float]:
            progress(f"solving on {nodes.size - 1:,} time cells")
            latest.clear()
            latest.append(cls.on(nodes, degree, modes, comm))
            return latest[0].errors, latest[0].norm

        refinement.run(nodes, lower_bound, true_error)
        return latest[0]

    @property
    def error(self) -> float:
        return float(np.sqrt(self.errors.sum()))

    def __call__(self, times: Array) -> Array:
        """Return displacements and velocities, with shape (2, times, modes)."""
        cell = locate(self.nodes, times)
        values, slopes = self.polynomials(cell, times)
        state = np.zeros((2, times.size, self.series.shape[2]))
        for n, coefficients in enumerate(self.series):
            state += np.array([values[n], slopes[n]])[..., None] * coefficients[cell]
        return state

    def polynomials(self, cell: Array | int, times: Array) -> tuple[Array, Array]:
        """Return the cells' Legendre polynomials, and their slopes, with shape (n, times)."""
        start, size = self.nodes[cell], len(self.series)
        width = self.nodes[cell + 1] - start
        values = legendre.basis(2 * (times - start) / width - 1, size)
        return values, legendre.differentiation(size).T @ values * (2 / width)


def _batch_size(nodes: Array, degree: int) -> int:
    return int(np.clip(_IN_FLIGHT // (nodes.size * (degree + 1)), 1, 512))


def _norm(nodes: Array, series: Array, modes: Modes) -> float:
    """Return the space-time energy norm: `Modes.energy`, integrated exactly."""
    widths, lifts = np.diff(nodes), modes.lifts
    differentiate = legendre.differentiation(len(series))
    square = float(widths @ legendre.mean_square(series) @ modes.omega**2)
    for n, row in enumerate(differentiate):
        square += 4 / widths @ (np.tensordot(row, series, 1) ** 2).sum(axis=1) / (2 * n + 1)
    for order, coupling in enumerate(lifts.coupling @ modes.duhamel.weights):
        signals = [s.derivative() if order else s for s in lifts.signals]
        for signal, weights, gram in zip(signals, coupling, lifts.gram[order], strict=True):
            mixed = Panels(nodes, series @ weights)
            square += 2 * signal.inner(mixed.derivative() if order else mixed)
            square += gram @ [signal.inner(other) for other in signals]
    return float(np.sqrt(max(square, 0.0)))
