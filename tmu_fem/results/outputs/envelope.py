"""The largest |of(u)| over all time, at the nodes of a discontinuous space.

At each node, of(u) is a small matrix × the factors of the solution. The factors are sampled so
finely that they are straight between the samples, and `extremes` skips most of those.
"""

from collections.abc import Iterator

import basix
import numpy as np
from dolfinx import fem
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives

from tmu_fem.results.outputs.extremes import Box, largest, raise_to_largest
from tmu_fem.results.windows import Window, Windows
from tmu_fem.runtime import parallel
from tmu_fem.runtime.checks import TINY, Array
from tmu_fem.space import fields
from tmu_fem.space.evaluation import Evaluator
from tmu_fem.space.quantities import Quantity
from tmu_fem.volterra.panels import between, merge, subdivide

STRAIGHT = 1e-4  # of the motion's largest size: how far it may bend between two samples
MOST_PARTS = 64  # of a step between the first samples: a jump is not straight at any spacing
NEGLIGIBLE = 1e-7  # of the strongest direction of the motion: a fainter one is left out
INSIDE = 1e-7  # of the way to a cell's midpoint: a node then has its own cell's material
SCOUTS = 200  # cells on a rank that tell how much each factor matters
NODES_AT_ONCE, FACTORS_AT_ONCE = 2048, 2**22  # so that the matrices stay in the cache; in memory
HIGHEST_DEGREE = 10  # a tetrahedron then has 286 nodes
FIRST_GUESSES = 32  # times at which the motion is largest, which give a good value to beat


def envelope(
    V: fem.FunctionSpace, windows: Windows, quantity: Quantity, order: int, degree: int | None
) -> fem.Function:
    """Return it for the derivative of that `order`. Collective."""
    if degree is None:
        estimate = estimate_total_polynomial_degree(expand_derivatives(quantity.expression))
        degree = min(int(np.max(estimate)), V.ufl_element().embedded_superdegree)
    W = fem.functionspace(V.mesh, ("DG", degree))
    nodes = _Nodes(W, quantity)
    best = np.zeros(nodes.count * len(nodes.points))
    for window in windows.all:
        vectors = np.column_stack([fields.function(V, row).x.array for row in window.vectors()])
        scouts = nodes.matrices(np.arange(0, nodes.count, nodes.count // SCOUTS + 1), vectors)
        sizes = np.sqrt(parallel.total(V.mesh.comm, (scouts**2).sum(axis=(0, 1))))
        sizes = np.maximum(np.nan_to_num(sizes), max(NEGLIGIBLE**2 * sizes.max(), TINY**0.25))
        for factors in _samples(window, order, sizes):
            _raise(best, nodes, vectors / sizes, factors * sizes)
    fields.require_finite(V.mesh, best, quantity.name)
    entries = np.empty(best.size)
    entries[W.dofmap.list[: nodes.count].ravel()] = best
    return fields.function(W, entries, "envelope")


class _Nodes:
    """The nodes of W on the `count` cells that this rank owns."""

    def __init__(self, W: fem.FunctionSpace, quantity: Quantity) -> None:
        self._quantity, topology = quantity, W.mesh.topology
        self.count = topology.index_map(topology.dim).size_local
        points, middle = W.element.interpolation_points, basix.geometry(W.mesh.basix_cell()).mean(0)
        self.points = points + INSIDE * (middle - points)
        self._evaluator = Evaluator(W.mesh, np.empty(0, np.int32), points[:0])

    def matrices(self, cells: Array, vectors: Array) -> Array:
        """Return the quantity of each column of `vectors`: (nodes, components, columns)."""
        expression, each = self._quantity.expression, len(self.points)
        at = np.repeat(cells, each).astype(np.int32), np.tile(self.points, (cells.size, 1))
        self._evaluator = self._evaluator.elsewhere(*at)
        matrix = self._evaluator.matrix(expression, self._quantity.u).tocsr()
        size = int(np.prod(expression.ufl_shape))
        return (matrix @ vectors).reshape(cells.size * each, size, vectors.shape[1])


def _samples(window: Window, order: int, sizes: Array) -> Iterator[Array]:
    """Yield the factors (times, factors) at enough times, a part at a time."""
    times = _first_times(window, order, sizes)

    def in_parts(times: Array) -> Iterator[tuple[Array, Array]]:
        step = 2 * max(FACTORS_AT_ONCE // (2 * sizes.size), 1)
        for start in range(0, times.size - 1, step):
            part = times[start : start + step + 1]
            yield part, np.hstack(window.factors(part, order))

    bends, spread, first = [], 0.0, None
    for _, factors in in_parts(subdivide(times, np.full(times.size - 1, 2))):
        x = factors * sizes
        first = x[0] if first is None else first
        bends.append(np.linalg.norm(x[1::2] - (x[:-1:2] + x[2::2]) / 2, axis=1))
        spread = max(spread, np.linalg.norm(x - first, axis=1).max())
    parts = np.ceil(np.sqrt(np.concatenate(bends) / max(STRAIGHT * spread, TINY)))
    parts = window.evolution.comm.bcast(np.clip(parts, 1, MOST_PARTS).astype(int))
    for _, factors in in_parts(subdivide(times, parts)):
        yield factors


def _first_times(window: Window, order: int, sizes: Array) -> Array:
    """Return the kinks, and between them as many times as the factors have terms that matter."""
    nodes, series, evolution = window.amplitudes.nodes, window.amplitudes.series, window.evolution
    parts, grids = np.full(nodes.size - 1, len(series)), []
    if order == 0:  # where the samples of a record set the time mesh, few terms matter
        terms = np.sqrt(np.einsum("ncm,ncm,m->nc", series, series, sizes[: series.shape[2]] ** 2))
        matter = terms[1:] > STRAIGHT * terms[1:].max(initial=0.0)
        degrees = np.arange(1, len(series))[:, None]
        parts = evolution.comm.bcast((matter * degrees).max(axis=0, initial=1))
    if order == 2:
        grids += [edges for forcing in evolution.motion.forcings for edges in forcing.edges()]
    for signal in evolution.lifts.signals:
        degree = max(len(signal.series) - 1, 1)
        grids.append(subdivide(signal.edges, np.full(signal.edges.size - 1, degree)))
    return merge([subdivide(nodes, parts), between(merge(grids), nodes[0], nodes[-1])])


def _raise(best: Array, nodes: _Nodes, vectors: Array, factors: Array) -> None:
    """Raise `best` to the largest values of `vectors` × rows of `factors`."""
    middle = factors.mean(axis=0)
    changes = factors - middle
    squares, axes = np.linalg.eigh(changes.T @ changes)
    axes = axes[:, squares > NEGLIGIBLE**2 * squares[-1]]
    points = np.column_stack([np.ones(len(changes)), changes @ axes])
    vectors = vectors @ np.column_stack([middle, axes])
    box = Box.around(points, points.mean(axis=0))
    loudest = np.argsort(-np.linalg.norm(points, axis=1))[: FIRST_GUESSES**2 : FIRST_GUESSES]

    each = len(nodes.points)
    step = max(NODES_AT_ONCE // each, 1)
    for start in range(0, nodes.count, step):
        matrices = nodes.matrices(np.arange(start, min(start + step, nodes.count)), vectors)
        own = best[start * each : (start + step) * each]
        own[:] = np.maximum(own, largest(matrices, points[loudest]))
        raise_to_largest(own, matrices, box)
