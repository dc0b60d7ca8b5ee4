"""A factor of a positive definite matrix whose solves are a few batches of dense products.

It is the multifrontal method on a `dissection`. A *front* is a part's own unknowns S, and the rim R
of later ones that they couple to. It keeps A_SS⁻¹ and W = −A_SS⁻¹ A_SR, and adds A_RS W to the
next larger part's front. Fronts of one depth and like sizes are padded to one shape, as a *batch*.
Such products need no index for each entry, so large cells gain on a sparse solve.
An inverse loses more digits than a triangular factor, though, so we measure a solve's error.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from tmu_fem.algebra.dissection import depth_of
from tmu_fem.runtime.checks import Array

CALL = 50_000  # entries that take as long as the calls for one more batch
FAINT = 1e-15  # of 1: single precision stays above it, since subnormal numbers are slow


class Batch(NamedTuple):
    inverse: Array  # (fronts, S, S)
    coupling: Array  # (fronts, S, R): W
    own: Array  # (fronts, S): the unknowns, padded with their number
    rim: Array  # (fronts, R): likewise


class Update(NamedTuple):
    """What a batch leaves to the next larger parts."""

    parts: Array  # (fronts,): those
    rim: Array
    matrix: Array  # (fronts, R, R)


class BlockFactor:
    """Solves with a serial `matrix`, whose unknowns lie in these `parts`."""

    def __init__(self, matrix: sparse.csr_array, parts: Array) -> None:
        self._matrix, size = matrix, parts.size
        self._scales = np.abs(matrix.diagonal()) ** -0.5
        entries, depths = matrix.tocoo(), depth_of(parts)
        is_first = depths[entries.row] >= depths[entries.col]
        rows, columns = entries.row[is_first], entries.col[is_first]
        values = entries.data[is_first] * self._scales[rows] * self._scales[columns]

        self._batches: list[Batch] = []
        updates, of_rows = list[Update](), depths[rows]
        for depth in range(depths.max(), -1, -1):
            own = np.flatnonzero(of_rows == depth)
            level = _Level(parts, depths == depth, rows[own], columns[own], updates)
            pairs = list(level.eliminated(rows[own], columns[own], values[own], updates))
            self._batches += [batch for batch, _ in pairs if batch.own.size]
            updates = [update for _, update in pairs]

        # The solves work on a vector that has each batch's unknowns in a row, and a last zero.
        order = np.concatenate([*(batch.own.ravel() for batch in self._batches), [size]])
        places = np.empty(size + 1, np.intp)
        places[order] = np.arange(order.size)
        self._places, places[size] = places[:-1], order.size - 1
        self._rims = [places[batch.rim] for batch in self._batches]
        self._order, self._inward = order % size, np.append(self._scales, 0.0)[order]
        self._errors: dict[type, float] = {}
        self._work: Any = None
        self._use(np.float64)

    def require(self, rtol: float) -> bool:
        """Solve in the quicker precision that reaches `rtol`. Tell whether either does."""
        for precision in (np.float32, np.float64):
            if precision not in self._errors and rtol > np.finfo(precision).eps:
                self._use(precision)
                self._errors[precision] = self._error()
            if self._errors.get(precision, np.inf) <= rtol:
                self._use(precision)
                return True
        return False

    def solve(self, b: Array) -> Array:
        """Return A⁻¹ b."""
        work, scaled = self._work, b.take(self._order, mode="wrap")
        scaled *= self._inward
        size = max(scaled.max(), -scaled.min())
        if not size > np.finfo(float).tiny:
            return b * 0.0 * size  # zero, or NaN
        np.multiply(scaled, 1 / size, out=work, casting="same_kind")
        work += self._floor
        for _, coupling, rows, _, rim, _ in self._steps:
            np.add.at(work, rim, (rows @ coupling).ravel())
        for inverse, coupling, _, columns, _, rim in reversed(self._steps):
            np.add(inverse @ columns, coupling @ work.take(rim, mode="wrap"), out=columns)
        x = work.take(self._places, mode="wrap") * self._scales
        x *= size
        return x

    def _use(self, precision: type) -> None:
        if self._work is not None and self._work.dtype == precision:
            return
        self._work, self._steps, start = np.zeros(self._order.size, precision), [], 0
        self._floor = FAINT if precision is np.float32 else 0.0
        for (*matrices, own, _), rim in zip(self._batches, self._rims, strict=True):
            if self._floor:
                matrices = [np.where(abs(A) > FAINT, A, 0.0).astype(precision) for A in matrices]
            rows = self._work[start : (start := start + own.size)].reshape(len(own), 1, -1)
            self._steps.append((*matrices, rows, rows.mT, rim.ravel(), rim[..., None]))

    def _error(self) -> float:
        """Measure a solve's relative error in the norm of A, for a smooth and a rough load."""
        errors = []
        for mean in (0.0, 1.0):
            b = np.random.default_rng(0).normal(mean, size=self._scales.size) / self._scales
            x = self.solve(b)
            residual = b - self._matrix @ x
            errors.append(np.sqrt(abs(self.solve(residual) @ residual / (x @ b))))
        return float(np.max(errors))


class _Level:
    """The fronts of one depth. They hold the unknowns that `is_own` marks, and the `updates`."""

    def __init__(
        self, parts: Array, is_own: Array, rows: Array, columns: Array, updates: list[Update]
    ) -> None:
        self._parts, self._is_own, size = parts, np.append(is_own, False), parts.size
        own = np.flatnonzero(is_own)
        self._names = np.unique(np.concatenate([parts[own], *(u.parts for u in updates)]))
        self._fronts = np.zeros(size, np.intp)
        self._fronts[own] = np.searchsorted(self._names, parts[own])
        self._own = np.sort(self._fronts[own] * size + own)  # keys: front × size + unknown
        keys = []
        for fronts, unknowns in [(self._fronts[rows], columns), *map(self._ends, updates)]:
            keys.append((fronts * size + unknowns)[~self._is_own[unknowns] & (unknowns < size)])
        rim = np.sort(np.concatenate(keys))
        self._rim = rim[np.diff(rim, prepend=-1) > 0]

        edges = size * np.arange(self._names.size + 1)
        self._starts = np.array([np.searchsorted(k, edges) for k in (self._own, self._rim)])
        self._ranks = np.zeros(size + 1, np.intp)
        fronts, own = np.divmod(self._own, size)
        self._ranks[own] = np.arange(own.size) - self._starts[0, fronts]

        # All fronts lie in one flat array, batch by batch.
        counts = np.diff(self._starts)
        self._groups = list(_alike(np.arange(self._names.size), counts))
        self._shapes = np.empty_like(counts)
        self._offsets, self._total = np.empty_like(counts[0]), 0
        for group in self._groups:
            self._shapes[:, group] = shape = counts[:, group].max(axis=1, keepdims=True)
            self._offsets[group] = self._total + shape.sum() ** 2 * np.arange(group.size)
            self._total += shape.sum() ** 2 * group.size

    def eliminated(
        self, rows: Array, columns: Array, values: Array, updates: list[Update]
    ) -> Iterator[tuple[Batch, Update]]:
        """Assemble the fronts from the matrix's entries and the updates, and eliminate."""
        flat, widths, size = np.zeros(self._total), self._shapes.sum(axis=0), self._parts.size
        fronts = self._fronts[rows]
        starts = self._offsets[fronts] + self._ranks[rows] * widths[fronts]
        flat[starts + self._place(fronts, columns)] = values
        for update in updates:
            fronts, rim = self._ends(update)
            places = self._place(fronts, rim)
            starts = self._offsets[fronts] + places * widths[fronts]
            np.add.at(flat, (starts[..., None] + places[:, None]).ravel(), update.matrix.ravel())

        for group in self._groups:
            S, width, start = self._shapes[0, group[0]], widths[group[0]], self._offsets[group[0]]
            F = flat[start : start + group.size * width**2].reshape(group.size, width, width)
            own, rim = self._listed(0, group), self._listed(1, group)
            front, padding = np.nonzero(own == size)
            F[front, padding, padding] = 1.0
            inverse = np.linalg.inv(F[:, :S, :S])
            coupling = -inverse @ F[:, :S, S:]
            left = F[:, :S, S:].mT @ coupling
            left += F[:, S:, S:]
            yield Batch(inverse, coupling, own, rim), Update(self._names[group] // 2, rim, left)

    def _ends(self, update: Update) -> tuple[Array, Array]:
        """Return the fronts and the unknowns that an update goes to."""
        return np.searchsorted(self._names, update.parts)[:, None], update.rim

    def _place(self, fronts: Array, unknowns: Array) -> Array:
        """Return where unknowns stand in their fronts. Padding, whose entries are zero, gets 0."""
        size = self._parts.size
        in_rim = np.searchsorted(self._rim, fronts * size + unknowns) - self._starts[1, fronts]
        is_ranked = self._is_own[unknowns] | (unknowns == size)
        return np.where(is_ranked, self._ranks[unknowns], self._shapes[0, fronts] + in_rim)

    def _listed(self, which: int, group: Array) -> Array:
        """Return a batch's own unknowns (0), or its rims (1)."""
        keys, starts, size = (self._own, self._rim)[which], self._starts[which], self._parts.size
        places = starts[group, None] + np.arange(self._shapes[which, group[0]])
        return np.where(
            places < starts[group + 1, None], keys.take(places, mode="clip") % size, size
        )


def _alike(fronts: Array, counts: Array) -> Iterator[Array]:
    """Split fronts with these `counts` (S and R, all fronts) into batches, while that pays."""

    def entries(order: Array) -> Array:  # of the first so many as one batch
        S, R = np.maximum.accumulate(counts[:, order], axis=1)
        return np.arange(1, order.size + 1) * (S * (S + 2 * R) + R)

    saving, halves = CALL, None
    for keys in (counts, counts[::-1]):
        order = fronts[np.lexsort(keys[:, fronts])]
        heads, tails = entries(order), entries(order[::-1])[::-1]
        savings = heads[-1] - heads[:-1] - tails[1:]
        if savings.max(initial=0) > saving:
            saving, halves = savings.max(), np.split(order, [savings.argmax() + 1])
    if halves is None:
        yield fronts
    else:
        for half in halves:
            yield from _alike(half, counts)
