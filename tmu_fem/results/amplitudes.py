"""The modes' amplitudes on a time mesh: the projection of an evolution onto it."""

from dataclasses import dataclass

import numpy as np

from tmu_fem.evolution.interface import BATCH, NORM_TERMS, Evolution, Motion, Norm
from tmu_fem.evolution.lifts import STIFFNESS
from tmu_fem.ode.refine import Refinement, local_errors_of_each
from tmu_fem.results.projection import project_batch
from tmu_fem.runtime import parallel
from tmu_fem.runtime.checks import Array
from tmu_fem.runtime.progress import Progress
from tmu_fem.volterra import legendre
from tmu_fem.volterra.mixture import products
from tmu_fem.volterra.panels import Panels, locate

IN_FLIGHT = 2**21  # coefficients
NEGLIGIBLE = 0.3  # of tol: modes that together err by less no longer steer the mesh


@dataclass(frozen=True, eq=False)
class Amplitudes:
    """The amplitudes' Legendre series (n, cells, modes), with errors and norms by `Norm`."""

    nodes: Array
    series: Array
    cell_errors: Array  # (2, cells), squared
    norm: Array

    @classmethod
    def on(cls, nodes: Array, degree: int, evolution: Evolution) -> "Amplitudes":
        """Project the exact-in-time solution onto a mesh. Collective."""
        comm = evolution.comm
        own = parallel.share(evolution.omega.size, comm)
        series = np.empty((degree + 1, nodes.size - 1, own.stop - own.start))
        errors, start = np.zeros((2, nodes.size - 1)), 0
        for batch in evolution.batches(_batch_size(nodes, degree)):
            part, squares = project_batch(batch, nodes, degree)
            series[..., start : start + batch.omega.size] = part
            errors, start = errors + squares.sum(axis=2), start + batch.omega.size
        series = parallel.gather(comm, series, axis=2)
        return cls(nodes, series, parallel.total(comm, errors), _norms(nodes, series, evolution))

    @classmethod
    def adapted(
        cls,
        nodes: Array,
        degree: int,
        evolution: Evolution,
        refinement: Refinement,
        norm: Norm,
        scale: float,
        progress: Progress,
    ) -> "Amplitudes":
        """Refine from `nodes` for an error in `norm` that is relative to `scale`. Collective."""
        latest = list[Amplitudes]()
        least = _LeastErrors(evolution, degree, norm, NEGLIGIBLE * refinement.tol * scale)

        def lower_bound(nodes: Array) -> tuple[Array, float]:
            progress(f"refining the time mesh: {nodes.size - 1:,} cells")
            return least(nodes), scale

        def true_error(nodes: Array) -> tuple[Array, float]:
            progress(f"solving on {nodes.size - 1:,} time cells")
            latest.clear()
            latest.append(cls.on(nodes, degree, evolution))
            return latest[0].cell_errors[norm], scale

        refinement.run(refinement.first_nodes(nodes), lower_bound, true_error)
        return latest[0]

    @property
    def error(self) -> Array:
        return np.sqrt(self.cell_errors.sum(axis=1))

    def __call__(self, times: Array) -> Array:
        """Return the amplitudes and their rates, with shape (2, times, modes)."""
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


class _LeastErrors:
    """A lower bound of each cell's squared error, on ever finer meshes. Collective.

    The fastest modes are left out once their errors are `negligible` together.
    """

    def __init__(self, evolution: Evolution, degree: int, norm: Norm, negligible: float) -> None:
        self._evolution, self._degree, self._norm = evolution, degree, norm
        own = parallel.share(evolution.omega.size, evolution.comm)
        self._spare = negligible**2 / evolution.comm.size
        self._modes = np.arange(own.start, own.stop)

    def __call__(self, nodes: Array) -> Array:
        errors, by_mode = np.zeros(nodes.size - 1), [np.empty(0)]
        modes, size = self._modes, _batch_size(nodes, self._degree)
        for i in range(0, modes.size, size):
            first, last = modes[i : i + size][[0, -1]]
            squares = self._of(self._evolution.motion[first : last + 1], nodes)
            errors += squares.sum(axis=1)
            by_mode.append(squares.sum(axis=0))
        self._drop(np.concatenate(by_mode))
        return parallel.total(self._evolution.comm, errors)

    def _of(self, batch: Motion, nodes: Array) -> Array:
        moments = batch.moments(nodes, self._degree)
        if self._norm == Norm.ENERGY:
            return local_errors_of_each(moments, nodes)
        return moments.rests[..., 1] / batch.omega**2

    def _drop(self, squares: Array) -> None:
        """Drop modes from the fast end, whichever that is, so that the others stay a slice."""
        if squares.size:
            first, last = self._evolution.omega[self._modes[[0, -1]]]
            order = slice(None, None, 1 if first > last else -1)
            is_spare = (np.cumsum(squares[order]) <= self._spare)[order]
            self._spare -= squares[is_spare].sum()
            self._modes = self._modes[~is_spare]


def _batch_size(nodes: Array, degree: int) -> int:
    return int(np.clip(IN_FLIGHT // (nodes.size * (degree + 1)), 1, BATCH))


def _norms(nodes: Array, series: Array, evolution: Evolution) -> Array:
    """Return both norms: `Evolution.squares`, integrated exactly."""
    widths, lifts = np.diff(nodes), evolution.lifts
    of_values, of_rates = widths @ legendre.mean_square(series), np.zeros(series.shape[2])
    for n, row in enumerate(legendre.differentiation(len(series))):
        of_rates += 4 / widths @ np.tensordot(row, series, 1) ** 2 / (2 * n + 1)

    squares, within = np.zeros(2), [s.restricted(*evolution.span) for s in lifts.signals]
    for norm, matrix, order in NORM_TERMS:
        own = of_rates if order else of_values
        squares[norm] += own @ evolution.omega**2 if matrix == STIFFNESS else own.sum()
        signals = [s.derivative() if order else s for s in within]
        rows = zip(signals, evolution.coupling[matrix], lifts.gram[matrix], strict=True)
        for signal, coupling, gram in rows:
            if gram.any():
                mixed = Panels(nodes, series @ coupling)
                squares[norm] += 2 * signal.inner(mixed.derivative() if order else mixed)
        squares[norm] += np.vdot(lifts.gram[matrix], products(signals))
    return np.sqrt(np.maximum(squares, 0.0))
