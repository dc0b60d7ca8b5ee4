"""The symmetric space-time forms of a wave problem."""

from collections.abc import Callable
from contextlib import ExitStack
from typing import Any, Protocol

import numpy as np
import ufl
from dolfinx import fem

from tmu_fem.problem import matrices
from tmu_fem.problem.description import WaveProblem
from tmu_fem.runtime import checks, parallel
from tmu_fem.runtime.checks import Array
from tmu_fem.runtime.guard import guarded
from tmu_fem.space import fields
from tmu_fem.space.cells import CellPoints
from tmu_fem.space.quadrature import Quadrature
from tmu_fem.spacetime.characteristics import Characteristics
from tmu_fem.spacetime.cylinder.domain import Cylinder
from tmu_fem.spacetime.cylinder.interfaces import warn_if_cut
from tmu_fem.spacetime.cylinder.medium import Energy
from tmu_fem.spacetime.line_data import NotOnCharacteristics
from tmu_fem.spacetime.modal import ModalPropagator
from tmu_fem.spacetime.side import SideRule

_FEW_CELLS = 500  # up to which a much finer rule looks for what the mesh cannot show


class Propagator(Protocol):
    """Duhamel's formula for a problem. Any function of this signature is one."""

    def __call__(self, x: Array, t: Array, /) -> tuple[Array, ...]:
        """Return u_t (n,) and ∇u (n, dim) at points x (n, dim) and times t (n,).

        u (n,) may come third, and must if the stiffness form holds u itself. For a vector of m
        components the shapes are (n, m), (n, m, dim) and (n, m).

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

    With the problem's mass m and stiffness k, a(u, w) = ∫ m(u_t, w_t) + k(u, w) dt is symmetric
    and, with `bcs`, positive definite. L(w) is the same with Duhamel's formula in place of u, which
    is the load tested with the transformed w. Damping and `extra` change only that formula.

    Args:
        problem: in one or two space dimensions, on a Lagrange space of scalars or vectors. Its
            stiffness may hold u and ∇u, and its mass u, over cells and over the boundary.
        W: a Lagrange space with V's value shape on the space-time mesh, whose last coordinate is
            time.
        propagator: what supplies Duhamel's formula. By default `Characteristics` for the plain wave
            on an interval with constant c, and otherwise a `ModalPropagator`.
        quadrature_degree: of the load. By default 2p + 8 in 1+1 and 2p + 3 in 2+1 for W of
            degree p, and more on meshes of up to 500 cells.
    """
    cylinder = Cylinder(problem)
    cylinder.check_space(W)
    with parallel.together(cylinder.comm):
        degree = _quadrature_degree(W, quadrature_degree)
    parallel.require_same(cylinder.comm, quadrature_degree=degree)
    warn_if_cut(cylinder.medium, W.mesh, problem.T)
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
        _check_operators(cylinder)
        return given
    cylinder.check_duration()
    problem = cylinder.problem
    try:
        return Characteristics(problem)
    except NotOnCharacteristics:
        pass
    return ModalPropagator(problem, tol=tol)


def propagated(propagator: Propagator, x: Array, t: Array, cylinder: Cylinder) -> Array:
    """Return the states (n, size) at this rank's points. Collective."""
    medium = cylinder.medium
    with parallel.together(cylinder.comm):
        parts = _checked(propagator(x, t), (len(x), *medium.value_shape), medium.dim)
        if medium.needs_u and len(parts) < 3:
            raise ValueError(
                "the stiffness form holds u itself, so a propagator must return (u_t, gradient, u)"
            )
    velocity, gradient, *value = parts
    columns = [gradient, *(part[..., None] for part in (velocity, *value))]
    return np.concatenate(columns, axis=-1)[..., : medium.width].reshape(len(x), medium.size)


def places_and_times(points: CellPoints, cells: slice) -> tuple[Array, Array]:
    """Return x (n, dim) and t (n,) of points on some cells of a space-time mesh."""
    coordinates, dim = points.x(cells), points.mesh.topology.dim - 1
    return coordinates[:dim].T.copy(), coordinates[dim]


class Part:
    """The integrals over the inside, or over the side, with Duhamel's formula as the `target`.

    `states` and `weights` hold that, and the weights of the energy, at the points of the rule.
    """

    def __init__(self, energy: Energy, rule: Quadrature, size: int) -> None:
        self.energy, self.rule, self.dx = energy, rule, rule.dx
        self.target, self.states = rule.coefficient((size,))
        self.dx_without_target = rule.dx
        self._weights: Any
        if energy.uniform is None:
            self._weights, self.weights = rule.coefficient((len(energy.pairs),))
            return
        self._weights = fem.Constant(rule.mesh, energy.uniform)
        self.weights = np.broadcast_to(energy.uniform, (len(self.states), len(energy.pairs)))
        if rule.mesh.ufl_domain().is_piecewise_linear_simplex_domain():
            self.dx_without_target = ufl.dx  # of polynomials, which need fewer points

    def product(self, p: Any, q: Any) -> Any:
        """Return the energy product of two states."""
        return self.energy.product(self._weights, p, q)


class Forms:
    """`a`, `L` and `bcs` on W. The `parts` are the inside and, if it has energy, the side."""

    def __init__(
        self, cylinder: Cylinder, W: fem.FunctionSpace, propagator: Propagator, degree: int | None
    ) -> None:
        self.bcs = [cylinder.conditions.on(W, isinstance(propagator, ModalPropagator))]
        self.medium, degree = cylinder.medium, _quadrature_degree(W, degree)
        self.propagated: Callable[[Array, Array], Array]
        self.propagated = lambda x, t: propagated(propagator, x, t, cylinder)
        self.parts = [self._inside(Quadrature(W.mesh, degree))]
        if self.medium.side.pairs:
            self.parts.append(self._side(SideRule(W.mesh, degree, cylinder.problem.T)))

        w = ufl.TestFunction(W)
        self.a = self._product(ufl.TrialFunction(W), w)
        self.L = sum(
            part.product(part.target, self.medium.state(w)) * part.dx for part in self.parts
        )

    def norm(self, u: fem.Function) -> float:
        """Return the energy norm of u."""
        return float(np.sqrt(abs(fields.integral(u.function_space.mesh, self._product(u, u)))))

    def _product(self, u: Any, w: Any) -> ufl.Form:
        p, q = self.medium.state(u), self.medium.state(w)
        return sum(part.product(p, q) * part.dx_without_target for part in self.parts)

    def _inside(self, rule: Quadrature) -> Part:
        part = Part(self.medium.inside, rule, self.medium.size)
        for cells, rows in rule.chunks():
            x, t = places_and_times(rule, cells)
            if part.energy.uniform is None:
                part.weights[rows] = part.energy.at(x)
            part.states[rows] = self.propagated(x, t)
        return part

    def _side(self, rule: SideRule) -> Part:
        part = Part(self.medium.side, rule, self.medium.size)
        part.weights[rule.rows] = part.energy.at(rule.aside[:, :-1]) * rule.factors[:, None]
        part.states[rule.rows] = self.propagated(rule.x_t[:, :-1].copy(), rule.x_t[:, -1].copy())
        return part


def _quadrature_degree(W: fem.FunctionSpace, given: int | None) -> int:
    p, tdim = W.ufl_element().embedded_subdegree, W.mesh.topology.dim
    if given is not None:
        if (degree := checks.count("quadrature_degree", given, 60)) < 2 * p:
            raise ValueError(f"quadrature_degree must be at least {2 * p}, got {degree}")
        return degree
    usual, fine = (2 * p + 8, 24) if tdim == 2 else (2 * p + 3, 12)
    return max(usual, fine * (W.mesh.topology.index_map(tdim).size_global <= _FEW_CELLS))


def _check_operators(cylinder: Cylinder) -> None:
    """Refuse forms that are not symmetric and definite on V, as `solve_wave` would have."""
    problem, free = cylinder.problem, ~cylinder.boundary.constrained
    if problem.stiffness is not None or problem.mass is not None:
        with ExitStack() as cleanup:
            stiffness, mass = matrices.forms(problem)
            K, M = (matrices.assemble(form, cleanup) for form in (stiffness, mass))
            matrices.checked_matrices(problem, stiffness, K, M, free, cleanup)


def _checked(result: Any, shape: tuple[int, ...], dim: int) -> list[Array]:
    if not isinstance(result, tuple | list) or len(result) not in (2, 3):
        raise ValueError(
            "a propagator must return a pair, the velocity and the gradient, or these and u"
        )
    names = "velocity", "gradient", "u"
    parts = [checks.reals(f"the propagator's {n}", p) for n, p in zip(names, result, strict=False)]
    wanted, found = [shape, (*shape, dim), shape][: len(parts)], [part.shape for part in parts]
    if found != wanted:
        raise ValueError(f"a propagator must return the shapes {wanted}, got {found}")
    return parts
