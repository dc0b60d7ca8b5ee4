"""The dynamic stiffness Z(p) = Σ factorₖ(p) × Aₖ at p = iω, as a few real symmetric matrices Aₖ.

Modal damping is no such term, and is left to the reduced model.
"""

from collections.abc import Callable
from contextlib import ExitStack
from functools import partial

import numpy as np
from petsc4py import PETSc
from scipy import linalg

from tmu_fem.algebra.operator import Operator
from tmu_fem.evolution.damping import Damping, Layer
from tmu_fem.evolution.system import Matrices
from tmu_fem.runtime.checks import Array

STIFFNESS, MASS = 0, 1
LAYER_ACCURACY = 1e-13  # of the layer's p / (p + decay), which is at most 1
DECAYS = 300  # samples of the decay rate, several for each term that is needed
SLOWEST_DECAY = 1e-3  # of the lowest ω: below it, p / (p + decay) is nearly linear in the decay


class Pencil:
    """The `products` x → Aₖx on all entries, and their `factors` with shape (terms, ω). Collective.

    The first two are K and M.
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
            terms.append((partial(damping.resistance, accurately=True), p))
        if damping.spring is not None:
            terms.append((damping.spring.__matmul__, np.ones(p.size)))
        if (layer := damping.layer) is not None:
            for node, part, factor in _interpolation(omega, matrices.largest(layer.decay)):
                memory = part(node / (node + layer.decay))
                terms.append((_product(layer, memory * layer.first, cleanup), factor / p))
                if layer.second is not None:
                    terms.append((_product(layer, memory * layer.second, cleanup), factor / p**2))
        self.products = [product for product, _ in terms]
        self.factors = np.array([factor for _, factor in terms])


def _product(layer: Layer, weights: Array, cleanup: ExitStack) -> Callable[[Array], Array]:
    """Return the product with a matrix of the layer, which is kept without the zeros outside it."""
    with ExitStack() as scratch:
        whole = layer.matrix(weights, scratch).matrix
        starts, columns, values = whole.getValuesCSR()
        kept = np.flatnonzero(values)
        rows = np.searchsorted(kept, starts).astype(PETSc.IntType), columns[kept], values[kept]
        matrix = PETSc.Mat().createAIJ(whole.sizes, csr=rows, comm=whole.comm)
    return Operator(matrix, cleanup).__matmul__


def _interpolation(omega: Array, fastest: float) -> list[tuple[complex, Callable, Array]]:
    """Write p / (p + d), for all decays d, as Σ factor(ω) × part(node / (node + d)).

    Each part is the real or the imaginary one. A pivoted QR picks the nodes among the p.
    """
    slowest = SLOWEST_DECAY * min(omega.min(), fastest)
    decays = np.append(0.0, np.geomspace(slowest, fastest, DECAYS))
    p = 1j * omega
    table = p[:, None] / (p[:, None] + decays)
    vectors, sizes, _ = linalg.svd(np.vstack([table.real, table.imag]), full_matrices=False)
    vectors = vectors[:, sizes > LAYER_ACCURACY * sizes[0]]
    rows = linalg.qr(vectors.T, mode="r", pivoting=True)[1][: vectors.shape[1]]
    real, imaginary = np.split(np.linalg.solve(vectors[rows].T, vectors.T), 2, axis=1)
    return [
        (p[row % p.size], np.real if row < p.size else np.imag, factor)
        for row, factor in zip(rows, real + 1j * imaginary, strict=True)
    ]
