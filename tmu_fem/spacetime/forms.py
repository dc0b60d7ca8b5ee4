"""The symmetric space-time forms of the scalar wave equation."""

from typing import Any, Protocol

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

from tmu_fem.problem.description import WaveProblem
from tmu_fem.runtime import checks, parallel
from tmu_fem.runtime.checks import Array
from tmu_fem.runtime.guard import guarded
from tmu_fem.space import fields
from tmu_fem.space.cells import CellPoints
from tmu_fem.space.quadrature import Quadrature
from tmu_fem.spacetime.characteristics import Characteristics
from tmu_fem.spacetime.domain import Cylinder
from tmu_fem.spacetime.line_data import NotOnCharacteristics
from tmu_fem.spacetime.modal import ModalPropagator

_FEW_CELLS = 500  # up to which a much finer rule looks for what the mesh cannot show


class Propagator(Protocol):
    """Duhamel's formula for a problem. Any function of this signature is one."""

    def __call__(self, x: Array, t: Array, /) -> tuple[Array, Array]:
        """Return u_t (n,) and ∇u (n, dim) at points x (n, dim) and times t (n,).

        Every rank calls it equally often, each with its own points, and perhaps with none.
        """


@guarded
def spacetime_forms(
    problem: WaveProblem,
    W: fem.FunctionSpace,
    *,
    propagator: Propagator | None = None,
    quadrature_degree: int | None = None,
) -> tuple[ufl.Form, ufl.Form, list[fem.DirichletBC]]:
    """Return (a, L, bcs) for DOLFINx's `LinearProblem`, on a mesh of Ω × (0, T). Collective.

    a(u, w) = ∫ u_t w_t + c² ∇u·∇w is symmetric and, with `bcs`, positive definite.
    L(w) = ∫ C w_t + c² G·∇w is the load tested with the transformed w, where C and G are the
    velocity and the gradient of Duhamel's formula at the quadrature points.

    Args:
        problem: a scalar wave problem in one or two space dimensions.
        W: a Lagrange space on the space-time mesh, whose last coordinate is time.
        propagator: what supplies C and G. By default `Characteristics` on an interval with
            constant c, and otherwise a `ModalPropagator`.
        quadrature_degree: of the load. By default 2p + 8 in 1+1 and 2p + 3 in 2+1 for W of
            degree p, and more on meshes of up to 500 cells.
    """
    cylinder = Cylinder(problem)
    cylinder.check_space(W)
    with parallel.together(cylinder.comm):
        degree = _quadrature_degree(W, quadrature_degree)
    parallel.require_same(cylinder.comm, quadrature_degree=degree)
    forms = Forms(cylinder, W, choose_propagator(cylinder, propagator), degree)
    return forms.a, forms.L, forms.bcs


def choose_propagator(cylinder: Cylinder, given: Any, tol: float | None = None) -> Propagator:
    """Return the `given` propagator, or else the best one for the problem. Collective."""
    with parallel.together(cylinder.comm):
        if given is not None and (not callable(given) or isinstance(given, type)):
            raise ValueError(f"propagator must be a callable of (x, t), got {given!r:.60}")
    kind = [given is None, isinstance(given, ModalPropagator)]
    parallel.require_same(cylinder.comm, propagator=kind)
    if given is not None:
        return given
    cylinder.check_duration()
    problem = cylinder.problem
    try:
        return Characteristics(problem)
    except NotOnCharacteristics:
        pass
    return ModalPropagator(problem, tol=tol)


def propagated(propagator: Propagator, x: Array, t: Array, comm: MPI.Intracomm) -> Array:
    """Return (∇u, u_t) at this rank's points, with shape (n, dim + 1). Collective."""
    with parallel.together(comm):
        return _checked(propagator(x, t), x.shape)


class Forms:
    """`a`, `L` and `bcs` on W, with the `target` (G, C) that ∇u_h is to approximate."""

    def __init__(
        self, cylinder: Cylinder, W: fem.FunctionSpace, propagator: Propagator, degree: int | None
    ) -> None:
        self.bcs = [cylinder.condition(W, interpolated=isinstance(propagator, ModalPropagator))]
        quadrature = Quadrature(W.mesh, _quadrature_degree(W, degree))
        self.quadrature, self._dim = quadrature, cylinder.dim
        self._propagator = propagator
        self.typical_weights = np.array([*[cylinder.speed**2] * self._dim, 1.0])
        self.c = cylinder.coefficient(quadrature)
        self.target, values = quadrature.coefficient((self._dim + 1,))
        self.propagate(quadrature, values)

        u, w = ufl.TrialFunction(W), ufl.TestFunction(W)
        affine = W.mesh.ufl_domain().is_piecewise_linear_simplex_domain()
        self._dx = ufl.dx if affine and isinstance(self.c, fem.Constant) else quadrature.dx
        self.a = self.product(ufl.grad(u), ufl.grad(w)) * self._dx
        self.L = self.product(self.target, ufl.grad(w)) * quadrature.dx

    def norm(self, u: fem.Function) -> float:
        """Return the energy norm of u."""
        form = self.product(ufl.grad(u), ufl.grad(u)) * self._dx
        return float(np.sqrt(abs(fields.integral(u.function_space.mesh, form))))

    def propagate(self, points: CellPoints, values: Array) -> None:
        """Fill `values` with the target at the points."""
        for cells, rows in points.chunks():
            coordinates = points.x(cells)
            x, t = coordinates[: self._dim].T.copy(), coordinates[self._dim]
            values[rows] = propagated(self._propagator, x, t, points.mesh.comm)

    def product(self, p: Any, q: Any) -> Any:
        """Return the energy product of two space-time gradients."""
        return p[self._dim] * q[self._dim] + self.c**2 * sum(p[i] * q[i] for i in range(self._dim))


def _quadrature_degree(W: fem.FunctionSpace, given: int | None) -> int:
    p, tdim = W.ufl_element().embedded_subdegree, W.mesh.topology.dim
    if given is not None:
        if (degree := checks.count("quadrature_degree", given, 60)) < 2 * p:
            raise ValueError(f"quadrature_degree must be at least {2 * p}, got {degree}")
        return degree
    usual, fine = (2 * p + 8, 24) if tdim == 2 else (2 * p + 3, 12)
    return max(usual, fine * (W.mesh.topology.index_map(tdim).size_global <= _FEW_CELLS))


def _checked(result: Any, shape: tuple[int, ...]) -> Array:
    if not isinstance(result, tuple | list) or len(result) != 2:
        raise ValueError("a propagator must return a pair: the velocity and the gradient")
    velocity = checks.reals("the propagator's velocity", result[0])
    gradient = checks.reals("the propagator's gradient", result[1])
    if (velocity.shape, gradient.shape) != (shape[:1], shape):
        raise ValueError(
            f"a propagator must return the shapes {shape[:1]} and {shape}, got {velocity.shape} "
            f"and {gradient.shape}"
        )
    return np.column_stack([gradient, velocity])
