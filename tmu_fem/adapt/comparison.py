"""The distance between the solutions in two nested spaces, from a few vectors.

Their difference D(t) is needed at all Gauss points of both time meshes. A few sums over those times
stand for them: its leading directions in time exactly, and the rest through random signs (the
Hutch++ estimate of a trace). Each sum is subtracted before it is squared, so no digits cancel.
"""

from contextlib import ExitStack
from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from scipy import sparse
from ufl.algorithms.map_integrands import map_integrands

from tmu_fem.algebra.operator import Operator
from tmu_fem.evolution.interface import NORM_TERMS, Norm
from tmu_fem.problem.damping import PML
from tmu_fem.problem.description import WaveProblem
from tmu_fem.problem.matrices import assemble, forms
from tmu_fem.results.windows import Windows
from tmu_fem.runtime import parallel
from tmu_fem.runtime.checks import EPS, Array
from tmu_fem.space.refinement.embedding import embedding
from tmu_fem.space.refinement.splitting import corners
from tmu_fem.space.refinement.tagged_mesh import Descendant
from tmu_fem.volterra.panels import merge

# Sums of each kind. With these the distance is good to about 1 / (2 √(LEADING × RANDOM)) at worst.
LEADING, RANDOM = 12, 12


class Distance(NamedTuple):
    """Between two solutions. Their means over time count in `of_motion` only by a given share."""

    of_motion: float
    whole: float
    samples: Array  # sums of the richer u, likewise: for a quadratic q, they add up to ∫ q(u) dt
    rounding: float  # the norm of what rounding each entry of u leaves


class Comparison:
    """Compares solutions in V with those of the `richer` problem, in its norms. Collective.

    Attributes:
        diagonals: of its matrices, by STIFFNESS and MASS.
    """

    def __init__(
        self, V: fem.FunctionSpace, richer: WaveProblem, finer: Descendant, cleanup: ExitStack
    ) -> None:
        self._comm = V.mesh.comm
        self._matrices = [assemble(form, cleanup) for form in forms(richer)]
        self.diagonals = [np.abs(matrix.diagonal()) for matrix in self._matrices]
        if has_layer(richer):
            self._matrices = [assemble(form, cleanup) for form in _without_layer(richer)]
        self._embedding = Operator(embedding(V, richer.V, finer), cleanup)
        self._coarse, self._rich = self._embedding.matrix.createVecs()
        cleanup.callback(self._coarse.destroy)
        cleanup.callback(self._rich.destroy)

    def __call__(self, coarse: Windows, rich: Windows, norm: Norm, share: float) -> Distance:
        """Measure the distance. `share` is that of the motion in the solution's norm."""
        times, roots = _time_rule(coarse, rich)
        mean, squares = roots / np.linalg.norm(roots), np.zeros(2)
        for matrix, order in (term[1:] for term in NORM_TERMS if term[0] == norm):
            probed = self._probed(coarse, rich, times, order, self.diagonals[matrix])
            weights = _few_sums(mean, probed * roots) * roots
            sums = rich.sums(weights, times, order)
            pairs = zip(coarse.sums(weights, times, order), sums, strict=True)
            differences = (y - self._embedding @ x for x, y in pairs)
            steady, *rest = (d @ (self._matrices[matrix] @ d) for d in differences)
            squares += sum(rest) + steady * np.array([1.0 if order else share**2, 1.0])
            if not order:
                rounded = self._comm.allreduce((sums**2 @ self.diagonals[matrix]).sum())
                samples = np.vstack([share * sums[0], sums[1:]])
        of_motion, whole = np.sqrt(np.maximum(parallel.total(self._comm, squares), 0.0)).tolist()
        return Distance(of_motion, whole, samples, EPS * float(np.sqrt(rounded)))

    def _probed(
        self, coarse: Windows, rich: Windows, times: Array, order: int, diagonal: Array
    ) -> Array:
        """Return random mixtures of the difference's entries, with shape (LEADING, times)."""
        generator = np.random.default_rng(self._comm.rank)
        probes = generator.choice([-1.0, 1.0], (LEADING, diagonal.size)) * np.sqrt(diagonal)
        pulled_back = np.array([self._transposed(probe) for probe in probes])
        traces = rich.traces(sparse.csr_array(probes), times, order)
        traces -= coarse.traces(sparse.csr_array(pulled_back), times, order)
        return parallel.total(self._comm, traces)

    def _transposed(self, y: Array) -> Array:
        self._rich.array_w[:] = y
        self._embedding.matrix.multTranspose(self._rich, self._coarse)
        return self._coarse.array_r.copy()


def has_layer(problem: WaveProblem) -> bool:
    return any(isinstance(term, PML) for term in problem.damping)


def physical_cells(problem: WaveProblem) -> Array:
    """Tell which of this rank's cells count. The field in a PML depends on the mesh by design."""
    middles, dim = corners(problem.V.mesh).mean(axis=1), problem.V.mesh.geometry.dim
    counts = np.ones(len(middles), bool)
    for box in (term.box for term in problem.damping if isinstance(term, PML)):
        x, (lower, upper) = middles[:, :dim], box[:, :dim]
        counts &= ((lower <= x) & (x <= upper)).all(axis=1)
    return counts


def _without_layer(problem: WaveProblem) -> list[ufl.Form]:
    weight = fem.Function(fem.functionspace(problem.V.mesh, ("DG", 0)))
    weight.x.array[weight.function_space.dofmap.list[:, 0]] = physical_cells(problem)
    return [map_integrands(lambda integrand: weight * integrand, form) for form in forms(problem)]


def _time_rule(coarse: Windows, rich: Windows) -> tuple[Array, Array]:
    """Return Gauss points for both time meshes, and the roots of their weights."""
    nodes = merge([coarse.nodes, rich.nodes])
    points, weights = np.polynomial.legendre.leggauss(rich.degree + 1)
    half = np.diff(nodes)[:, None] / 2
    return (nodes[:-1, None] + half * (1 + points)).ravel(), np.sqrt(half * weights).ravel()


def _few_sums(mean: Array, probed: Array) -> Array:
    """Return W (sums, times) with WᵀW = I on the given rows, and on average on the rest.

    Its first row is ± the `mean`.
    """
    leading = np.linalg.qr(np.vstack([mean, probed]).T)[0].T
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (RANDOM, probed.shape[1]))
    return np.vstack([leading, (signs - signs @ leading.T @ leading) / np.sqrt(RANDOM)])
