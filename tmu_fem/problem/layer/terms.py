"""A perfectly matched layer for the scalar wave equation, at the quadrature points of its cells.

Coordinate i is stretched by 1 + σᵢ(xᵢ)/p, where p is the Laplace variable. With S₁, S₂, S₃ the
elementary symmetric sums of the σᵢ, and j, k the other two axes, the equation becomes

    (p² + S₁p + S₂ + S₃/p) u − Σᵢ ∂ᵢ( c² [1 + (σⱼ + σₖ − σᵢ)/(p + σᵢ) + σⱼσₖ/(p(p + σᵢ))] ∂ᵢu ) = f.

Rayleigh damping multiplies the first term by 1 + α/p and the second by 1 + βp.
"""

from contextlib import ExitStack

import numpy as np
import ufl
from dolfinx import fem, la
from dolfinx.mesh import meshtags

from tmu_fem.algebra.operator import Operator
from tmu_fem.problem.damping import PML
from tmu_fem.problem.description import WaveProblem
from tmu_fem.problem.layer.profile import Profile
from tmu_fem.problem.matrices import assemble
from tmu_fem.runtime import parallel
from tmu_fem.runtime.checks import Array
from tmu_fem.space import fields
from tmu_fem.space.cells import CellPoints
from tmu_fem.space.quadrature import quadrature_for


class MatchedLayer:
    """A `Layer`, with the matrices `damping` and `spring` that come with it. Collective.

    Its arrays have the shape (rows, cells, points). The rows are the gradient's, then the value.
    """

    def __init__(
        self, problem: WaveProblem, pml: PML, alpha: float, beta: float, cleanup: ExitStack
    ) -> None:
        V, mesh = problem.V, problem.V.mesh
        if V.value_shape != () or V.ufl_element().is_mixed or problem.stiffness or problem.mass:
            raise ValueError("a PML is for the scalar wave equation with a speed c")
        if V.element.needs_dof_transformations:
            raise ValueError(f"a PML needs a Lagrange element, got {V.ufl_element()}")
        self._V, self._dim = V, mesh.topology.dim
        self._quadrature = quadrature = quadrature_for(V)
        profile = Profile(V, pml.box[:, : self._dim], quadrature)
        self._cells, points = profile.cells, profile.points
        c = _speeds(problem, points)
        sigma = profile.sigma(c)

        self._dofs = V.dofmap.list[self._cells]
        self._table = V.element.basix_element.tabulate(1, quadrature.points)[..., 0]
        jacobians = points.jacobians()
        self._inverse = np.ascontiguousarray(np.linalg.inv(jacobians).transpose(2, 3, 0, 1))
        self._measure = np.abs(np.linalg.det(jacobians)) * quadrature.reference_weights
        self._vector = fem.Function(V).x
        self._set_terms(sigma, c**2, alpha, beta, cleanup)

    def read(self, u: Array) -> Array:
        fields.owned(self._vector)[:] = u
        self._vector.scatter_forward()
        nodal, values = self._vector.array[self._dofs], np.empty(self.decay.shape)
        np.einsum(
            "tgcq,tcq->gcq", self._inverse, nodal @ self._table[1:].mT, out=values[: self._dim]
        )
        values[self._dim :] = nodal @ self._table[0].T if len(values) > self._dim else 0.0
        return values

    def spread(self, values: Array) -> Array:
        values = values * self._measure
        fluxes = np.einsum("tgcq,gcq->tcq", self._inverse, values[: self._dim])
        nodal = (fluxes @ self._table[1:]).sum(axis=0)
        if len(values) > self._dim:
            nodal += values[-1] @ self._table[0]
        sums = np.bincount(self._dofs.ravel(), nodal.ravel(), self._vector.array.size)
        self._vector.array[:] = sums
        self._vector.scatter_reverse(la.InsertMode.add)
        return fields.owned(self._vector).copy()

    def matrix(self, weights: Array, cleanup: ExitStack) -> Operator:
        V, dim, quadrature = self._V, self._dim, self._quadrature
        w, values = quadrature.coefficient((dim + 1,))
        values = values.reshape(-1, len(quadrature.points), dim + 1)
        values[self._cells, :, : len(weights)] = weights.transpose(1, 2, 0)
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        integrand = w[dim] * u * v + sum(w[i] * u.dx(i) * v.dx(i) for i in range(dim))
        dx = quadrature.dx(1, subdomain_data=meshtags(V.mesh, dim, self._cells, 1))
        return assemble(integrand * dx, cleanup)

    def _set_terms(
        self, sigma: Array, c2: Array, alpha: float, beta: float, cleanup: ExitStack
    ) -> None:
        """Split the equation's factors into e p + d + first/(p + σ) + second/(p(p + σ))."""
        dim, zero = self._dim, np.zeros((1, *c2.shape))
        following, other = np.roll(sigma, 1, axis=0), np.roll(sigma, 2, axis=0)
        S1, S2, S3 = sigma.sum(axis=0), (following * other).sum(axis=0), sigma.prod(axis=0)
        a, b = (c2 * (following + other - sigma))[:dim], (c2 * following * other)[:dim]
        self.damping = self.matrix(np.concatenate([0 * a, [S1]]), cleanup)
        self.spring = self.matrix(np.concatenate([beta * a, [S2 + alpha * S1]]), cleanup)

        rows = dim + (dim == 3 or alpha > 0)  # the value has no memory otherwise
        self.decay = np.concatenate([sigma[:dim], zero])[:rows]
        self.first = np.concatenate([a + beta * (b - a * sigma[:dim]), [S3 + alpha * S2]])[:rows]
        self.second = np.concatenate([b, [alpha * S3]]) if dim == 3 else None


def _speeds(problem: WaveProblem, points: CellPoints) -> Array:
    """Return c with shape (cells, points)."""
    c, V = problem.c, problem.V
    if fields.is_ufl(c):
        return np.abs(points.evaluate(c * fem.Constant(V.mesh, 1.0)))
    with parallel.together(V.mesh.comm):
        return np.abs(fields.values_at(c, points.x(), (), "c")).reshape(-1, len(points.points))
