"""An evolution from vectors times piecewise polynomials, as a series method gives them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from tmu_fem.algebra.basis import BLOCK, Basis
from tmu_fem.evolution.interface import RIGID_PHASE, Evolution
from tmu_fem.evolution.lifts import Lifts
from tmu_fem.evolution.system import NOT_SEMI_DEFINITE, Matrices
from tmu_fem.runtime.checks import EPS, Array
from tmu_fem.volterra import legendre
from tmu_fem.volterra.forcing import Forcing
from tmu_fem.volterra.mixture import restrict
from tmu_fem.volterra.moments import Moments
from tmu_fem.volterra.panels import between, locate, merge

DEPENDENT = 1e-14  # of the Gram matrix: a direction this small is rounding
NEGATIVE = 1e-10  # of the largest ω²: one that far below zero is no rounding
WINDOW_BYTES = 4000  # of a window's Python objects, however little it holds


@dataclass(frozen=True, eq=False)
class Polynomials:
    """A `Motion` whose z has the Legendre `series` (panels, n, modes) between `edges`."""

    omega: Array
    edges: Array
    series: Array
    initial: Array
    forcings: Sequence[Forcing] = ()  # a window holds no break

    def __getitem__(self, k: slice) -> "Polynomials":
        return replace(
            self, omega=self.omega[k], series=self.series[..., k], initial=self.initial[k]
        )

    def __call__(self, times: Array) -> Array:
        panel = locate(self.edges, times)
        x = 2 * (times - self.edges[panel]) / np.diff(self.edges)[panel] - 1
        return np.einsum("nt,tnk->tk", legendre.basis(x, self.series.shape[1]), self.series[panel])

    def with_acceleration(self, times: Array) -> tuple[Array, Array]:
        slopes = legendre.differentiation(self.series.shape[1]) @ self.series.real
        rates = replace(self, series=slopes * (2 / np.diff(self.edges))[:, None, None])
        return self(times), rates(times)

    def moments(self, nodes: Array, degree: int) -> Moments:
        pieces = merge([nodes, between(self.edges, nodes[0], nodes[-1])])
        parts = restrict(self.edges, np.ascontiguousarray(self.series).view(float), pieces)
        rests = legendre.mean_square(parts, first=degree + 1) * np.diff(pieces)[:, None]
        series = np.ascontiguousarray(legendre.padded(parts, degree + 1)).view(complex)
        return Moments(series, rests.reshape(len(rests), -1, 2)).coarsened(pieces, nodes)

    def ringing(self, times: Array) -> Array:
        """A series holds nothing that is faster than its own panels."""
        return np.zeros((times.size, self.omega.size))


def kept_bytes(evolution: Evolution, unknowns: int) -> int:
    """Return what an evolution holds over all ranks: its vectors, and what each rank has."""
    motion, own = evolution.motion, evolution.rotation.nbytes + evolution.coupling.nbytes
    own += motion.series.nbytes + motion.edges.nbytes if isinstance(motion, Polynomials) else 0
    return 8 * unknowns * len(evolution.rotation) + evolution.comm.size * (own + WINDOW_BYTES)


def diagonalised(
    matrices: Matrices,
    vectors: Array,
    edges: Array,
    values: Array,
    lifts: Lifts,
    images: Array,
    accurate: bool = False,
) -> Evolution:
    """Return the evolution Σ vectors[j] × values[j](t), in modes of their span. Collective.

    Args:
        vectors: rows of free entries, not too far from orthogonal.
        edges: the panels of time. If the first is 0, the motion starts from zero.
        values: (vectors, panels, points), at the panels' Gauss points.
        images: (2, lifts, free entries): K and M times the lifts.
        accurate: whether to use `Matrices.force`.
    """
    count, comm = len(vectors), matrices.comm

    def stiffness(x: Array) -> Array:
        return matrices.force(matrices.padded(x))[matrices.free] if accurate else matrices.K @ x

    gram = np.zeros((2, count, count))
    for A, product in zip(gram, (stiffness, matrices.M.__matmul__), strict=True):
        for first in range(0, count, BLOCK):  # the lower triangle, block by block
            rows = np.array([product(x) for x in vectors[first : first + BLOCK]])
            last = first + len(rows)
            A[first:last, :last] = matrices.dot(rows, vectors[:last].T)
    K, M = np.tril(gram) + np.tril(gram, -1).mT
    mu, rotation = comm.bcast(_eigenpairs(K, M))
    if mu.min(initial=0.0) < -NEGATIVE * mu.max(initial=0.0) - 1e4 * EPS * matrices.top:
        raise ValueError(NOT_SEMI_DEFINITE)
    omega = np.sqrt(np.maximum(mu, (RIGID_PHASE / np.ptp(edges)) ** 2))

    points = values.shape[-1]
    y = legendre.gauss(points).to_series @ (values.transpose(1, 2, 0) @ (M @ rotation))
    rates = legendre.differentiation(points) @ y * (2 / np.diff(edges))[:, None, None]
    z = rates + 1j * omega * y
    initial = (-1.0) ** np.arange(points) @ z[0] * (edges[0] > 0)
    return Evolution(
        comm=comm,
        span=(float(edges[0]), float(edges[-1])),
        free=matrices.free,
        basis=Basis.of(vectors),
        rotation=rotation,
        motion=Polynomials(omega, edges, z, initial),
        lifts=lifts,
        coupling=matrices.dot(images, vectors.T) @ rotation,
    )


def on_fewer_panels(
    edges: Array, values: Array, s: float, allowed: float
) -> tuple[Array, Array, Array]:
    """Join the panels of `values` (functions, panels, points), as far as their detail allows.

    Their rates are projected, so they stay continuous. s × the values and the rates may change by
    `allowed` in all. Returns the new edges and values, and the changes of the two in L².
    """
    points, widths = values.shape[-1], np.diff(edges)[:, None]
    rule = legendre.gauss(points)
    times, weights = edges[:-1, None] + widths * (rule.points + 1) / 2, widths * rule.weights
    old = values.transpose(1, 2, 0)
    series = rule.to_series @ old
    rates = rule.to_values @ legendre.differentiation(points) @ series * (2 / widths)[..., None]
    starts = (-1.0) ** np.arange(points) @ series
    integration = np.polynomial.legendre.legint(np.eye(points - 1), lbnd=-1)

    count = 2 ** int(np.ceil(np.log2(max(len(values) / points, 1))))  # fewer could not span them
    while count < len(widths) / 2:
        first = np.unique(locate(edges, np.linspace(edges[0], edges[-1], count + 1)[:-1]))
        joined = np.append(edges[first], edges[-1])
        panel, lengths = locate(joined, edges[:-1]), np.diff(joined)[:, None, None]
        x = 2 * (times - joined[panel, None]) / lengths[panel, 0] - 1
        basis = np.moveaxis(legendre.basis(x, points), 0, -1)
        moments = np.add.reduceat((basis[..., :-1] * weights[..., None]).mT @ rates, first)
        slopes = moments * (2 * np.arange(points - 1)[:, None] + 1) / lengths
        new = integration @ slopes * lengths / 2
        new[:, 0] += starts[first]
        misfits = basis @ new[panel] - old, basis[..., :-1] @ slopes[panel] - rates
        changes = np.sqrt([np.einsum("pq,pqk,pqk", weights, m, m) for m in misfits]) * [s, 1]
        if np.hypot(*changes) <= allowed:
            return joined, (rule.to_values @ new).transpose(2, 0, 1), changes
        count *= 2
    return edges, values, np.zeros(2)


def _eigenpairs(K: Array, M: Array) -> tuple[Array, Array]:
    """Solve K q = μ M q, without the directions that M cannot tell from zero."""
    scales = np.maximum(M.diagonal(), 1e-300) ** -0.5
    sizes, directions = np.linalg.eigh(M * np.outer(scales, scales))
    kept = sizes > DEPENDENT * sizes.max(initial=0.0)
    orthonormal = scales[:, None] * directions[:, kept] / np.sqrt(sizes[kept])
    mu, turn = np.linalg.eigh(orthonormal.T @ K @ orthonormal)
    return mu, orthonormal @ turn
