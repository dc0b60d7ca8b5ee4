"""The vectors Tₖ(X) b for a lumped mass, with X = I − 2 M^(−1/2) K M^(−1/2) / Λ.

Λ bounds the spectrum, so an eigenvalue is Λ sin²(θ/2), and Tₖ(X) multiplies its mode by cos kθ.
"""

import copy
from collections.abc import Callable, Iterator
from contextlib import ExitStack

import numpy as np
from petsc4py import PETSc
from scipy import sparse
from scipy.linalg import blas

from tmu_fem.algebra.operator import Operator
from tmu_fem.evolution.system import NOT_SEMI_DEFINITE, Matrices
from tmu_fem.runtime import parallel
from tmu_fem.runtime.checks import EPS, Array

BLOCK = 32  # terms that are held, and then folded by one matrix product
ROWS = 4096  # of K that are sifted at once: they fit the cache
POWER_STEPS = 12  # they bring the bound on the spectrum within about 1% of its limit
GROWTH = 2.0  # of a term's square, which cannot grow at all if K is semi-definite


class Recurrence:
    """Marches with K less its entries below `negligible` × the diagonal. All is collective.

    Attributes:
        matrices: with that K.
        bound: Λ.
        doubt: how far rounding, and what was left out, may move an eigenvalue.
    """

    def __init__(self, matrices: Matrices, negligible: float, cleanup: ExitStack) -> None:
        mass = matrices.M.diagonal()
        self.matrices, self.roots = copy.copy(matrices), np.sqrt(mass)
        rows, left_out = _sifted(matrices.K, negligible)
        self.matrices.K = _operator(matrices, rows, cleanup)
        with ExitStack() as scratch:
            self.bound = _spectral_bound(matrices, _operator(matrices, abs(rows), scratch), mass)
        self.doubt = EPS * self.bound + matrices.largest(left_out / mass)

        self._twice_X = _operator(matrices, rows, cleanup).matrix
        scale = self._twice_X.createVecLeft()
        scale.array_w[:] = 2 / np.sqrt(self.bound * mass)
        self._twice_X.diagonalScale(scale, scale)
        self._twice_X.scale(-1.0)
        self._twice_X.shift(2.0)
        scale.destroy()

    def march(
        self, load: Array, factors: Array, sums: Array, report: Callable[[int], None]
    ) -> Array:
        """Add Σₖ factors[k, i] Tₖ(X) b to sums[i], where b = M^(−1/2) `load`.

        Return the moments bᵀTₖ(X)b, of which there are nearly twice as many as terms.
        """
        products = np.zeros((len(factors), 2))
        for first, block in self._blocks(load / self.roots, products):
            if sums.size:
                own = factors[first : first + len(block)]
                blas.dgemm(1.0, block.T, own, 1.0, sums.T, overwrite_c=True)
            report(first + len(block))
        products = parallel.total(self.matrices.comm, products)
        if not (products[:, 1] <= GROWTH * products[0, 1]).all():
            raise ValueError(NOT_SEMI_DEFINITE)
        return (2 * products - [products[1, 0], products[0, 1]]).ravel()[1:]

    def _blocks(self, b: Array, products: Array) -> Iterator[tuple[int, Array]]:
        """Yield blocks of terms, each with its first index.

        Fill `products` with this rank's part of each term's products with the last and with itself.
        """
        X, count = self._twice_X, len(products)
        block = np.zeros((BLOCK, b.size))
        block[0], products[0, 1] = b, b @ b
        with ExitStack() as cleanup:
            size = X.sizes[0]
            terms = [PETSc.Vec().createWithArray(row, size, comm=X.comm) for row in block]
            for term in terms:
                cleanup.callback(term.destroy)
            for k in range(1, count):
                i = k % BLOCK
                X.mult(terms[i - 1], terms[i])
                if k == 1:
                    terms[i].scale(0.5)
                else:
                    terms[i].axpy(-1.0, terms[i - 2])
                products[k] = block[i] @ block[i - 1], block[i] @ block[i]
                if i == BLOCK - 1 or k == count - 1:
                    yield k - i, block[: i + 1]


def _sifted(K: Operator, negligible: float) -> tuple[sparse.csr_array, Array]:
    """Return this rank's rows without their negligible entries, and the sizes of those by row."""
    starts, columns, values = K.matrix.getValuesCSR()
    limits, width = negligible * np.abs(K.diagonal()), K.matrix.size[1]
    left_out = np.zeros(limits.size)
    for first in range(0, limits.size, ROWS):
        own, edges = slice(first, first + ROWS), starts[first : first + ROWS + 1]
        entries, counts = values[edges[0] : edges[-1]], np.diff(edges)
        sizes = np.abs(entries)
        small = sizes < np.repeat(limits[own], counts)
        entries *= ~small
        filled = np.flatnonzero(counts)
        left_out[first + filled] = np.add.reduceat(sizes * small, edges[filled] - edges[0])
    rows = sparse.csr_array((values, columns, starts), shape=(limits.size, width))
    rows.eliminate_zeros()
    return rows, left_out


def _operator(matrices: Matrices, rows: sparse.csr_array, cleanup: ExitStack) -> Operator:
    indices = (x.astype(PETSc.IntType, copy=False) for x in (rows.indptr, rows.indices))
    K = matrices.K
    matrix = PETSc.Mat().createAIJ(K.matrix.sizes, csr=(*indices, rows.data), comm=K.matrix.comm)
    return Operator(matrix, cleanup)


def _spectral_bound(matrices: Matrices, sizes: Operator, mass: Array) -> float:
    """Return a bound on the eigenvalues of M⁻¹K, given the `sizes` of K's entries.

    By Collatz and Wielandt, max (M⁻¹|K|x)ᵢ / xᵢ is one for any x > 0. Power steps tighten it.
    """
    x = np.ones(mass.size)
    for _ in range(POWER_STEPS):
        image = sizes @ x / mass
        bound = matrices.largest(image / x)
        x = np.maximum(image / bound, EPS * x)
    return bound
