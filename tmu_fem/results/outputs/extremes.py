"""The largest |S a| over many points a, for many small matrices S, without trying every pair.

The points lie in a tree of boxes. In a box around c with the half-widths h,
|S a| <= |S c| + Σₖ |Sₖ| hₖ. A box that cannot beat the best value so far is passed over.
"""

from dataclasses import dataclass

import numpy as np

from tmu_fem.runtime.checks import Array

LEAF = 96  # points: trying them all in one product costs about as much as two more boxes


@dataclass(frozen=True, eq=False)
class Box:
    """Some points, which are rows, and are scaled so that their axes matter about equally."""

    points: Array | None  # of a leaf
    centre: Array
    half: Array
    children: tuple["Box", ...]

    @classmethod
    def around(cls, points: Array, middle: Array) -> "Box":
        """Of two children, the one that reaches farther from the `middle` comes first."""
        low, high = points.min(axis=0), points.max(axis=0)
        centre, half = (low + high) / 2, (high - low) / 2
        axis = int(half.argmax())
        below = points[:, axis] <= centre[axis]
        if len(points) <= LEAF or below.all():
            return cls(points[:LEAF], centre, half, ())  # if there are more, they are all alike
        children = [cls.around(points[side], middle) for side in (below, ~below)]
        children.sort(key=lambda box: -np.linalg.norm(np.abs(box.centre - middle) + box.half))
        return cls(None, centre, half, tuple(children))


def raise_to_largest(best: Array, matrices: Array, box: Box) -> None:
    """Raise each entry of `best` to the largest |S a|, for S in `matrices` (n, rows, axes)."""
    columns = np.sqrt(np.einsum("nck,nck->nk", matrices, matrices))
    _visit(best, np.arange(len(best)), matrices, columns, box)


def largest(matrices: Array, points: Array) -> Array:
    """Return the same, by trying every point."""
    count, components, axes = matrices.shape
    values = (matrices.reshape(-1, axes) @ points.T).reshape(count, components, len(points))
    return np.sqrt(np.einsum("nct,nct->nt", values, values).max(axis=1))


def _visit(best: Array, alive: Array, matrices: Array, columns: Array, box: Box) -> None:
    bounds = largest(matrices, box.centre[None]) + columns @ box.half
    if not (kept := bounds > best[alive]).any():
        return
    if not kept.all():
        alive, matrices, columns = alive[kept], matrices[kept], columns[kept]
    if box.points is not None:
        best[alive] = np.maximum(best[alive], largest(matrices, box.points))
    for child in box.children:
        _visit(best, alive, matrices, columns, child)
