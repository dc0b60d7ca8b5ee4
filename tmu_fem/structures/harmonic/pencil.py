"""The dynamic stiffness Z(p) = Σ factorₖ(p) × Aₖ at p = iω, as a few real matrices Aₖ.

Modal damping is no such term, and is left to the reduced model.
"""

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import replace

from mpi4py import MPI

import numpy as np
from scipy import linalg

from tmu_fem.algebra.operator import Operator
from tmu_fem.evolution.damping import Damping, Memory, Section, stretch
from tmu_fem.evolution.system import Matrices
from tmu_fem.runtime import parallel
from tmu_fem.runtime.checks import TINY, Array

STIFFNESS, MASS = 0, 1
LAYER_ACCURACY = 1e-13  # of the layer's weight at a point, over its largest in the sweep
POINTS = 200  # of each block of the layer, for its weights: several for each term that is needed


class Pencil:
    """The `products` x → Aₖx on all entries, and their `factors` with shape (terms, ω). Collective.

    The first two are K and M. Each is symmetric, or skew where its `symmetry` is −1.
    """

    def __init__(
        self, matrices: Matrices, damping: Damping, omega: Array, cleanup: ExitStack
    ) -> None:
        self.matrices, self.damping, self.omega = matrices, damping, omega
        p = 1j * omega
        terms: list[tuple[Callable[[Array], Array], Array]] = [
            (matrices.force, 1 + damping.beta * p),
            (matrices.full_M.__matmul__, p * (p + damping.alpha)),
        ]
        if damping.matrix is not None:
            terms.append((self._symmetric_damping, p))
        terms += [(memory.product, memory.g(p)) for memory in damping.relaxing]
        layers = [replace(m, matrix=None) for m in damping.memories if m.layer is not None]
        skewed = [] if damping.skew is None else [(damping.skew.__matmul__, p)]
        for node, part, factor in _interpolation(layers, p, matrices.comm) if layers else ():
            with ExitStack() as scratch:
                parts = [term for m in layers for term in m.matrices(node, part, scratch)]
                if skewed:  # the layer may stretch that part too
                    whole = Operator.sum(parts, scratch)
                    parts = [(0.5, whole), (0.5, turned := whole.transposed(scratch))]
                    skew = Operator.sum([(0.5, whole), (-0.5, turned)], cleanup)
                    skewed.append((skew.__matmul__, factor))
                terms.append((Operator.sum(parts, cleanup).__matmul__, factor))
        self.symmetry = np.repeat([1.0, -1.0], [len(terms), len(skewed)])
        terms += skewed
        self.products = [product for product, _ in terms]
        self.factors = np.array([factor for _, factor in terms])

    def _symmetric_damping(self, x: Array) -> Array:
        whole, skew = self.damping.resistance(x, accurately=True), self.damping.skew
        return whole if skew is None else whole - skew @ x


def _interpolation(
    layers: list[Memory], p: Array, comm: MPI.Intracomm
) -> list[tuple[complex, Callable[[Array], Array], Array]]:
    """Write the layers' weights, at all their points, as Σ factor(p) × part(the weights at a node).

    Each part is the real or the imaginary one. A pivoted QR picks the nodes among the p.
    """
    columns = [np.zeros((p.size, 0), complex)]
    for memory in layers:
        for filters in memory.layer.filters if memory.layer else ():
            columns.append(memory.g(p)[:, None] * stretch(_sampled(filters), p[:, None]))
    table = parallel.gather(comm, np.hstack(columns), axis=1)
    table /= np.maximum(np.abs(table).max(axis=0), TINY)
    vectors, sizes, _ = linalg.svd(np.vstack([table.real, table.imag]), full_matrices=False)
    vectors = comm.bcast(vectors[:, sizes > LAYER_ACCURACY * sizes[0]])
    rows = linalg.qr(vectors.T, mode="r", pivoting=True)[1][: vectors.shape[1]]
    real, imaginary = np.split(np.linalg.solve(vectors[rows].T, vectors.T), 2, axis=1)
    return [
        (p[row % p.size], np.real if row < p.size else np.imag, factor)
        for row, factor in zip(rows, real + 1j * imaginary, strict=True)
    ]


def _sampled(filters: Sequence[Section]) -> list[Section]:
    """Return them at a few points, which span the range of each gain."""
    chosen = []
    for gain, _ in filters:
        _, first = np.unique(gain.astype(np.float32), return_index=True)
        chosen.append(first[np.linspace(0, first.size - 1, POINTS // len(filters)).astype(int)])
    points = np.unique(chosen)
    return [Section(gain.ravel()[points], decay.ravel()[points]) for gain, decay in filters]
