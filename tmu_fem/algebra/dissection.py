"""Nested dissection of a mesh's unknowns, by cutting its cells in halves again and again.

The parts form a binary tree: the root is 1, and the halves of k are 2k and 2k + 1. An unknown
belongs to the smallest part that holds all of its cells.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from tmu_fem.runtime.checks import TINY, Array

LEAF = 48  # unknowns: a smaller part costs more in calls than cutting it saves
TIE = 1e-6  # of the mesh's width: cells whose centres are that close stay on one side of a cut
MOST_CUTS = 40


class Cells(NamedTuple):
    """Where a matrix's unknowns lie."""

    unknowns: Array  # (cells, nodes), with −1 for a node that has none
    corners: Array  # (cells, corners): the numbers of the vertices
    centres: Array  # (cells, axes)


def dissected(cells: Cells, matrix: sparse.csr_array) -> Array:
    """Return each unknown's part. If the matrix couples two, one's part holds the other's."""
    size = matrix.shape[0]
    leaves = _leaves(cells, max(LEAF * len(cells.centres) / size, 1.0))
    of_nodes, unknowns = np.repeat(leaves, cells.unknowns.shape[1]), cells.unknowns.ravel()
    first, last = np.full(size + 1, leaves.max()), np.full(size + 1, leaves.min())
    np.minimum.at(first, unknowns, of_nodes)
    np.maximum.at(last, unknowns, of_nodes)
    parts = _common(first[:-1], last[:-1])

    # A form on inner facets couples across a cut.
    upper = sparse.triu(matrix, 1, "coo")
    a, b = parts[upper.row], parts[upper.col]
    differ = np.flatnonzero(a != b)
    a, b, rows = a[differ], b[differ], upper.row[differ]
    common = _common(a, b)
    across = common < np.minimum(a, b)
    np.minimum.at(parts, rows[across], common[across])
    return parts


def depth_of(parts: Array) -> Array:
    """Return how many cuts made each part. That is −1 for 0."""
    return np.frexp(parts)[1] - 1


def _common(a: Array, b: Array) -> Array:
    """Return the smallest parts that hold both."""
    lead = depth_of(a) - depth_of(b)
    a, b = a >> np.maximum(lead, 0), b >> np.maximum(-lead, 0)
    return np.asarray(a >> (depth_of(a ^ b) + 1))


def _leaves(cells: Cells, most: float) -> Array:
    """Return each cell's part, of at `most` so many cells. All are equally deep."""
    centres = cells.centres - cells.centres.min(axis=0)
    places = np.rint(centres / np.maximum(TIE * centres.max(axis=0), TINY)).T
    orders = [np.argsort(along, kind="stable") for along in places]
    parts, own = np.ones(1, np.int64), np.zeros(len(centres), np.int64)  # `own` indexes `parts`
    corners = cells.corners.copy()  # each part gets its own numbers for them
    for _ in range(MOST_CUTS):
        counts = np.bincount(own)
        if counts.max() <= most:
            break
        cuts = [_cut(*pair, own, counts, corners) for pair in zip(places, orders, strict=True)]
        sides, lengths = (np.array(column) for column in zip(*cuts, strict=True))
        side = sides[lengths.argmin(axis=0)[own], np.arange(own.size)] & (counts > most)[own]
        if not side.any():
            break
        halves, own = _renumbered(2 * own + side)
        parts, corners = 2 * parts[halves // 2] + halves % 2, 2 * corners + side[:, None]
        corners = _renumbered(corners)[1]
        orders = [order[np.argsort(own[order], kind="stable")] for order in orders]
    return parts[own]


def _cut(
    places: Array, order: Array, own: Array, counts: Array, corners: Array
) -> tuple[Array, Array]:
    """Halve each part along one axis. Return the cells' sides, and each cut's cost.

    `order` sorts the cells by part, and then by place. The cost is the number of vertices on the
    cut, for each cell of the smaller half.
    """
    middle = places[order[np.cumsum(counts) - counts + counts // 2]]
    before, after = (np.bincount(own, test(places, middle[own])) for test in (np.less, np.greater))
    side = np.where((before >= after)[own], places >= middle[own], places > middle[own])
    seen = np.zeros((corners.max() + 1, 2), bool)
    seen[corners, side[:, None].astype(int)] = True
    part = np.zeros(len(seen), np.int64)
    part[corners] = own[:, None]
    shared = np.bincount(part, seen[:, 0] & seen[:, 1], counts.size)
    smaller = np.maximum(before, after)
    return side, np.where(smaller > 0, shared / np.maximum(smaller, 1), np.inf)


def _renumbered(numbers: Array) -> tuple[Array, Array]:
    """Return the distinct ones of small numbers, and each one's index among those."""
    is_used = np.zeros(numbers.max() + 1, bool)
    is_used[numbers] = True
    return np.flatnonzero(is_used), (np.cumsum(is_used) - 1)[numbers]
