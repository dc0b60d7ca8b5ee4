"""Compress a callable f(x, t) to a short sum Σ shapeₖ(x) signalₖ(t).

Snapshots at the Gauss points of time panels feed a growing orthonormal set of shapes, and only
their coordinates are kept. Panels are halved until those are resolved. An SVD then drops what
the accuracy allows. Errors count in L¹(L²), the norm that bounds their effect on a wave.
"""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np

from tmu_fem import parallel
from tmu_fem.checks import Array
from tmu_fem.progress import Progress
from tmu_fem.volterra import legendre
from tmu_fem.volterra.bisection import FIRST_PANELS, interpolate, sample_times
from tmu_fem.volterra.panels import POINTS, Panels, coarsened, merge
from tmu_fem.wave.fields import Shape, values_at

MAX_TERMS = 256
MAX_PANELS = 4096
_SCOUTS = 10_000  # points at which a large mesh is first searched for short pulses


class Separated(NamedTuple):
    """f(x[:, i], t) ≈ Σₖ shapes[k, i] signals[k](t), with shapes that are orthonormal in L²."""

    shapes: Array  # (terms, points, size)
    signals: list[Panels]
    error: float  # relative
    size: float  # ∫ ‖f‖ dt


class Snapshots:
    """The values of f(·, t) at this rank's quadrature points, scaled so that norms are L²."""

    def __init__(
        self, f: Callable[..., Any], x: Array, weights: Array, shape: Shape, comm: MPI.Intracomm
    ) -> None:
        self._f, self._x, self._shape, self.comm = f, x, shape, comm
        self.roots, self.size = np.sqrt(weights)[:, None], int(np.prod(shape))

    def __call__(self, times: Array) -> Array:
        """Return one row for each time. Collective."""
        rows = np.empty((times.size, self.roots.size, self.size))
        with parallel.together(self.comm):
            for row, t in zip(rows, times.tolist(), strict=True):
                name = f"the source f(x, t) at t = {t:.6g}"
                values = values_at(lambda x, t=t: self._f(x, t), self._x, self._shape, name)
                np.multiply(values, self.roots, out=row)
        return rows.reshape(times.size, -1)

    def thinned(self, share: float) -> "Snapshots":
        """Return the same at a random `share` of the points."""
        kept = np.random.default_rng(self.comm.rank).random(self.roots.size) < share
        weights = self.roots[kept, 0] ** 2 / share
        return Snapshots(self._f, self._x[:, kept], weights, self._shape, self.comm)

    def norms(self, rows: Array) -> Array:
        return np.sqrt(parallel.total(self.comm, np.einsum("ij,ij->i", rows, rows)))


def separate(
    snapshots: Snapshots, T: float, accuracy: float, memory: float, progress: Progress
) -> Separated:
    """Compress to the relative `accuracy`, or as far as the limits allow. Collective."""
    comm = snapshots.comm
    length = snapshots.roots.size * snapshots.size
    most = int(np.clip(memory // (16 * comm.allreduce(length)), 1, MAX_TERMS))
    times = T * (np.arange(31) + 0.382) / 31
    mean = float(np.mean([snapshots.norms(snapshots(t)) for t in times[:, None]]))
    shapes: Array = np.empty((0, length))

    edges = np.linspace(0, T, FIRST_PANELS + 1)
    if (points := comm.allreduce(snapshots.roots.size)) > 2 * _SCOUTS:
        scouted = separate(snapshots.thinned(_SCOUTS / points), T, accuracy, memory, progress)
        edges = merge([edges[::8], *(signal.edges for signal in scouted.signals[:1])])
    todo = list(itertools.pairwise(edges))
    done: list[tuple[float, Array]] = []
    size, misfit, budget = 0.0, 0.0, MAX_PANELS - len(todo)
    while todo:
        fits = []
        for a, b in todo:
            rows = snapshots(sample_times(np.array([a]), np.array([b]))[:, 0])
            share = (b - a) * legendre.gauss(POINTS).weights
            integral = float(share @ snapshots.norms(rows[:POINTS]))
            mean = max(mean, integral / T)
            shapes, coordinates, left = _absorb(snapshots, shapes, rows, accuracy * mean / 4, most)
            series, errors = interpolate(coordinates)
            error = (b - a) * float(np.linalg.norm(errors))
            fits.append((a, b, series, integral, error, float(share @ left[:POINTS])))
            progress(f"sampling the source: t = {b:.3g}, {len(shapes)} terms")
        mean = (size + sum(fit[3] for fit in fits)) / T
        todo = []
        for a, b, series, integral, error, unspanned in fits:
            rough = error > accuracy / 4 * mean * max(b - a, T / 256)
            if rough and budget > 0 and b - a > max(1e-13 * b, 1e-40 * T):
                budget -= 1
                todo += [(a, (a + b) / 2), ((a + b) / 2, b)]
            else:
                done.append((a, series))
                size, misfit = size + integral, misfit + error + unspanned

    done.sort(key=lambda panel: panel[0])
    edges = np.array([*(a for a, _ in done), T])
    series = np.stack([legendre.padded(series.T, len(shapes)).T for _, series in done], axis=1)
    rotation, dropped = _truncate(series, np.diff(edges), accuracy / 2 * size)
    shapes = (rotation @ shapes).reshape(len(rotation), snapshots.roots.size, snapshots.size)
    shapes /= snapshots.roots
    signals = coarsened(edges, series @ rotation.T, max(accuracy / 20, 1e-14) * size / T)
    return Separated(shapes, signals, (misfit + dropped) / max(size, 1e-300), size)


def _absorb(
    snapshots: Snapshots, shapes: Array, rows: Array, threshold: float, most: int
) -> tuple[Array, Array, Array]:
    """Add shapes until they span the rows. Return them, the coordinates, and the norms left."""
    comm = snapshots.comm
    threshold = max(threshold, 1e-14 * snapshots.norms(rows).max(), 1e-150)
    coordinates = parallel.total(comm, rows @ shapes.T)
    rows -= coordinates @ shapes
    while (left := snapshots.norms(rows)).max() > threshold and len(shapes) < most:
        new = rows[[left.argmax()]]
        new -= parallel.total(comm, new @ shapes.T) @ shapes
        if (norm := snapshots.norms(new)[0]) < left.max() / 100:  # it was rounding
            break
        new /= norm
        along = parallel.total(comm, rows @ new.T)
        rows -= along * new
        shapes, coordinates = np.vstack([shapes, new]), np.hstack([coordinates, along])
    return shapes, coordinates, left


def _truncate(series: Array, widths: Array, allowed: float) -> tuple[Array, float]:
    """Return the fewest principal directions of series (n, panels, terms), and what they omit."""
    if not series.size:
        return np.empty((0, 0)), 0.0
    weighted = series / np.sqrt(2 * np.arange(POINTS) + 1)[:, None, None]
    flat = (weighted * np.sqrt(widths)[:, None]).reshape(-1, series.shape[-1])
    directions = np.linalg.svd(flat, full_matrices=False)[2]
    squares = ((weighted @ directions.T) ** 2).sum(axis=0)
    omitted = np.append(widths @ np.sqrt(np.cumsum(squares[:, ::-1], axis=1)[:, ::-1]), 0.0)
    count = int((omitted > allowed).sum())
    return directions[:count], float(omitted[count])
