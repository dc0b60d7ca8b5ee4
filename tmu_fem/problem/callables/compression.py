"""Compress a callable f(x, t) to a short sum Σ shapeₖ signalₖ(t).

A linear map takes f's values to a vector, which is interpolated on time panels. The panel with the
largest error is split first: where f jumps or kinks, or else in half. So a limit that binds is
spent evenly. Errors count by their integral over time, which bounds their effect on a wave.
"""

import heapq
import itertools
from collections.abc import Callable
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from tmu_fem.problem.callables.low_rank import LowRank, Piece, mean_squares
from tmu_fem.problem.callables.snapshots import GRAIN, Snapshots
from tmu_fem.runtime import parallel
from tmu_fem.runtime.checks import EPS, Array
from tmu_fem.runtime.progress import Progress
from tmu_fem.volterra import legendre
from tmu_fem.volterra.panels import POINTS, Panels

SAMPLES = POINTS + 2  # on a panel: the Gauss points, and a probe just inside either end
MAX_PANELS = 16_384

_FEW_BREAKS = 100  # more mean a sharp edge, which breaks f at every point that it passes
_SHARP_WORK = 1.5e8  # panels × entries spent on such an edge: about a minute
_SHARP_PANELS = 512  # and the panels that it gets on any mesh
_BREAKS_AT_ONCE = 7  # more would save few samples, and spend the last panels unevenly
_SUSPECT = 1e-3  # of the worst entry's error: a smaller one may be rounding, which looks rough
_PANEL_SHARE, _CHOP_SHARE, _SPAN_SHARE, _SVD_SHARE = 0.4, 0.05, 0.05, 0.4  # of the accuracy
_LEAST_SHARE = 1e-4  # of the whole error, which any panel may have: it ends a singularity
_NOISE = 1e-12  # of a panel's own size: f's rounding, when a narrow shape is far from x = 0
_SINGLE_NOISE = 1e-7  # the same if splitting has stalled, as on data in single precision
_STALLED = 0.25  # of the error that a part inherits; a smooth f leaves 2⁻¹⁴ of it
_TINY = 1e-150  # its square does not underflow
_TAIL_FACTOR = 3.0  # the error over the last two terms, if the series does not decay at all
_PROBE_FACTOR = 0.02  # a jump that only a probe sees is within 0.6% of the panel's end
_NARROWEST = 1e-40  # of T, for a panel at t = 0

# Takes entries of a snapshot and their values (entries, SAMPLES) to the same of the vector.
Map = Callable[[Array, Array], tuple[Array, Array]]


class Separated(NamedTuple):
    """The vector is about Σₖ shapes[k] signals[k](t), with orthonormal shapes."""

    shapes: Array  # (terms, this rank's entries)
    signals: list[Panels]  # on common edges, and of one degree
    error: float  # relative to `size`
    size: float  # the integral of the vector's norm


class _Fit(NamedTuple):
    """A panel's interpolant. Its norms are integrals over the panel."""

    piece: Piece
    size: float
    error: float
    tails: Array  # tails[n] is the norm of the terms from degree n on
    entries: Array  # those of the snapshots that are not zero
    values: Array  # theirs in the units of L², with shape (entries, SAMPLES)


def separate(
    snapshots: Snapshots,
    to_vector: Map,
    length: int,
    T: float,
    accuracy: float,
    memory: float,
    progress: Progress,
) -> Separated:
    """Compress to the relative `accuracy`, or as far as the limits allow. Collective.

    `length` is the number of the vector's entries on this rank.
    """
    terms = LowRank(length, memory, snapshots.comm)
    work = snapshots.comm.allreduce(snapshots.roots.size)
    most_if_sharp = np.clip(_SHARP_WORK / work, _SHARP_PANELS, MAX_PANELS)
    first = snapshots.first_panels(T, accuracy)
    # Each item is: minus the expected error, a serial number, the ends, the expected size.
    queue = [(-np.inf, i, a, b, 0.0) for i, (a, b) in enumerate(first)]
    serial, panels, breaks = itertools.count(len(queue)), len(queue), 0
    size = misfit = 0.0
    while queue:
        priority, _, a, b, expected = heapq.heappop(queue)
        fit = _fit(snapshots, to_vector, a, b)
        size = max(size - expected, 0.0) + fit.size
        allowed = accuracy * (fit.size / 2 + size * max((b - a) / (2 * T), _LEAST_SHARE))
        noise = _SINGLE_NOISE if fit.error > -priority * _STALLED else _NOISE
        rough = fit.error > max(_PANEL_SHARE * allowed, noise * fit.size)
        room = panels < (most_if_sharp if breaks > _FEW_BREAKS else MAX_PANELS)
        if rough and room and b - a > max(8 * GRAIN * b, _NARROWEST * T):
            found = snapshots.breaks(_roughest(fit, snapshots.comm), a, b)
            cuts = _cuts(found, a, b)
            panels, breaks = panels + cuts.size, breaks + found.size
            for start, end in itertools.pairwise([a, *cuts.tolist(), b]):
                share = (end - start) / (b - a)
                item = -share * fit.error, next(serial), start, end, share * fit.size
                heapq.heappush(queue, item)
        else:
            allowed = max(allowed, fit.error, _TINY)
            count = int((fit.tails > _CHOP_SHARE * allowed).sum())
            terms.add(fit.piece._replace(series=fit.piece.series[:count]), _SPAN_SHARE * allowed)
            misfit += fit.error + fit.tails[count]
        progress(f"sampling the source: {panels:,} time panels, {len(terms):,} terms")
    shapes, signals = terms.factors(_SVD_SHARE * max(accuracy * size, misfit / 2))
    return Separated(shapes, signals, float(misfit + terms.lost) / max(size, _TINY), size)


def _cuts(breaks: Array, a: float, b: float) -> Array:
    """Return the breaks, or else the middle. One at an end is a singularity, to be approached."""
    inside = breaks[np.minimum(breaks - a, b - breaks) > 2 * GRAIN * b]
    return inside if inside.size else np.array([(a + b) / 2])


def _fit(snapshots: Snapshots, to_vector: Map, a: float, b: float) -> _Fit:
    rule, width = legendre.gauss(POINTS), b - a
    inset = min(GRAIN * b / width, 1e-3)  # well outside the Gauss points
    x = np.append(rule.points, [2 * inset - 1, 1 - 2 * inset])
    rows = snapshots(a + width * (x + 1) / 2)
    peaks = np.maximum(rows.max(axis=0), -rows.min(axis=0)) * snapshots.roots
    active = np.flatnonzero(peaks > EPS * peaks.max(initial=0.0))
    values = np.ascontiguousarray(rows.take(active, axis=1).T)
    entries, vectors = to_vector(active, values)

    series = legendre.fit(vectors.T[:POINTS])
    misses = np.polynomial.legendre.legvander(x[POINTS:], POINTS - 1) @ series - vectors.T[POINTS:]
    local = [np.einsum("ij,ij->i", part, part) for part in (vectors.T[:POINTS], series, misses)]
    squares = parallel.total(snapshots.comm, np.concatenate(local))
    if not np.isfinite(squares).all():
        raise ValueError(f"{snapshots.name} overflows double precision near t = {a:.6g}")
    at_points, by_degree, at_probes = squares[:POINTS], squares[POINTS:-2], squares[-2:]
    tails = width * np.sqrt(np.cumsum((by_degree * mean_squares(POINTS))[::-1])[::-1])
    error = _TAIL_FACTOR * tails[-2] + _PROBE_FACTOR * width * np.sqrt(at_probes.max())
    size = width * float(rule.weights @ np.sqrt(at_points))
    scaled = values * snapshots.roots[active, None]
    return _Fit(Piece(a, b, entries, series), size, error, np.append(tails, 0.0), active, scaled)


def _roughest(fit: _Fit, comm: MPI.Intracomm) -> Array:
    """Return this rank's entries that a polynomial fits worst, worst first."""
    rule = legendre.gauss(POINTS)
    ends = legendre.basis(np.array([-1.0, 1.0]), POINTS).T @ rule.to_series
    inner, probes = fit.values[:, :POINTS], fit.values[:, POINTS:]
    errors = np.abs(inner @ rule.to_series[-2:].T).sum(axis=1)
    errors += _PROBE_FACTOR * np.abs(inner @ ends.T - probes).sum(axis=1)
    worst = np.argsort(-errors)[:_BREAKS_AT_ONCE]
    largest = comm.allreduce(errors.max(initial=0.0), MPI.MAX)
    return fit.entries[worst[errors[worst] > _SUSPECT * largest]]
