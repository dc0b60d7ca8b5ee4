"""Look at a callable f(x, t): its values, the times when it is busy, and where it breaks."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

from mpi4py import MPI

import numpy as np

from tmu_fem.runtime import parallel
from tmu_fem.runtime.checks import Array
from tmu_fem.space.fields import Shape, values_at
from tmu_fem.volterra import legendre
from tmu_fem.volterra.panels import POINTS

SOURCE = "the source f(x, t)"
GRAIN = 1e-12  # times that differ by less than this share count as one: f rounds them too

_SCAN_TIMES = 2048  # evenly spaced, so that one falls in any pulse that lasts T/2000
_SCOUTS = 10_000  # random points miss a 1000th of the mesh with a chance of exp(−10)
_SKETCH = 8  # random sums of the scouts' values, which keep a norm within a factor of 2
_FEWEST_PANELS = 8  # for what falls between the scouts
_FINE_PANELS = 256  # their Gauss points are closer than the scan's times
_SMOOTH_DECAY = 3.5  # a second difference falls by 4 as the step halves, but by 2 at a kink
_SMOOTH_STEPS = 4  # halvings in a row with that decay; a kink can feign a few


class Snapshots:
    """The values of f(·, t) at this rank's points. An entry is one component at one point."""

    def __init__(
        self,
        f: Callable[..., Any],
        x: Array,
        weights: Array,
        shape: Shape,
        comm: MPI.Intracomm,
        name: str = SOURCE,
    ) -> None:
        self._f, self._x, self._weights, self._shape, self.comm = f, x, weights, shape, comm
        self._size, self.name = math.prod(shape), name
        self.roots = np.repeat(np.sqrt(weights), self._size)  # × entries gives L² norms

    def __call__(self, times: Array) -> Array:
        """Return a row of entries for each time. Collective."""
        rows = np.empty((times.size, self._weights.size, self._size))
        with parallel.together(self.comm):
            for row, t in zip(rows, times.tolist(), strict=True):
                row[:] = self._at(self._x, t)
        return rows.reshape(times.size, -1)

    def first_panels(self, T: float, accuracy: float) -> list[tuple[float, float]]:
        """Return panels whose Gauss points see all that a scan does, largest load first."""
        sketch = self._sketch(T * (np.arange(_SCAN_TIMES) + 0.5) / _SCAN_TIMES)
        norms = np.linalg.norm(sketch, axis=1)

        def panels(start: int, count: int) -> list[tuple[int, int]]:
            part = slice(start, start + count)
            allowed = accuracy * (norms.mean() + norms[part].mean())
            finest = count * _FINE_PANELS <= _SCAN_TIMES
            if finest or (count > POINTS and _misfit(sketch[part]) <= allowed):
                return [(start, start + count)]
            return panels(start, count // 2) + panels(start + count // 2, count // 2)

        step = _SCAN_TIMES // _FEWEST_PANELS
        found = [panel for start in range(0, _SCAN_TIMES, step) for panel in panels(start, step)]
        found.sort(key=lambda panel: -norms[slice(*panel)].sum())
        return [(T * (a / _SCAN_TIMES), T * (b / _SCAN_TIMES)) for a, b in found]

    def breaks(self, entries: Array, a: float, b: float) -> Array:
        """Return times in (a, b) at which entries jump or kink, up to the first that adds none.

        Collective, and the same on every rank.
        """
        gap, found = GRAIN * b, list[float]()
        with parallel.together(self.comm):
            for entry in entries.tolist():
                t = _find_break(partial(self._entry, entry), a + gap, b - gap, gap / 2)
                if t is None or any(abs(t - other) < gap for other in found):
                    break
                found.append(t)
        times = np.sort(parallel.gather(self.comm, np.array(found)))
        return times[np.diff(times, prepend=-np.inf) >= gap]

    def _at(self, x: Array, t: float) -> Array:
        name = f"{self.name} at t = {t:.6g}"
        return values_at(lambda x: self._f(x, t), x, self._shape, name)

    def _entry(self, entry: int, t: float) -> float:
        point, component = divmod(entry, self._size)
        return float(self._at(self._x[:, point : point + 1], t)[0, component])

    def _sketch(self, times: Array) -> Array:
        """Return random sums of the values at a random part of the points."""
        random = np.random.default_rng(self.comm.rank)
        share = _SCOUTS / self.comm.allreduce(self._weights.size)
        kept = random.random(self._weights.size) < share
        x = np.ascontiguousarray(self._x[:, kept])
        scouts = Snapshots(self._f, x, self._weights[kept], self._shape, self.comm, self.name)
        mixing = scouts.roots[:, None] * random.standard_normal((scouts.roots.size, _SKETCH))
        parts = [scouts(batch) @ mixing for batch in times.reshape(-1, POINTS)]
        return parallel.total(self.comm, np.concatenate(parts))


def change_of(
    f: Callable[..., Any], shape: Shape, name: str, since: float = 0.0
) -> Callable[..., Array]:
    """Return the callable f(x, t) − f(x, since)."""
    points = start = np.empty(0)

    def at(x: Array, t: float) -> Array:
        return values_at(lambda x: f(x, t), x, shape, f"{name} at t = {t:.6g}")

    def change(x: Array, t: float) -> Array:
        nonlocal points, start
        if not np.array_equal(x, points):
            points, start = x.copy(), at(x, since)
        return (at(x, t) - start).T

    return change


def _misfit(values: Array) -> float:
    """Return how far evenly spaced rows are from a polynomial that one panel resolves."""
    x = (2 * np.arange(len(values)) + 1) / len(values) - 1
    basis = np.linalg.qr(legendre.basis(x, POINTS - 2).T)[0]
    return float(np.linalg.norm(values - basis @ (basis.T @ values), axis=1).max())


def _find_break(g: Callable[[float], float], a: float, b: float, gap: float) -> float | None:
    """Return a jump or a kink of g within `gap`, or None if g is smooth where it bends most.

    Each step keeps the half of the interval that has the largest second difference.
    """
    t = [a, (a + b) / 2, b]
    y = [g(time) for time in t]
    before, smooth = 0.0, 0
    while t[2] - t[0] > gap:
        t = [t[0], (t[0] + t[1]) / 2, t[1], (t[1] + t[2]) / 2, t[2]]
        y = [y[0], g(t[1]), y[1], g(t[3]), y[2]]
        bend, i = max((abs(y[i] - 2 * y[i + 1] + y[i + 2]), i) for i in range(3))
        smooth = smooth + 1 if _SMOOTH_DECAY * bend < before else 0
        if smooth == _SMOOTH_STEPS or not (bend or before):
            return None
        if not bend:  # a kink at the middle, to the last digit
            return t[2]
        t, y, before = t[i : i + 3], y[i : i + 3], bend
    return t[1]
