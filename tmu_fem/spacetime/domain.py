"""A wave problem as space-time meshes see it: Ω × (0, T), the speed, and the Dirichlet data."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

from mpi4py import MPI

import basix
import numpy as np
import ufl
from dolfinx import fem
from dolfinx import mesh as meshes
from dolfinx.mesh import Mesh

from tmu_fem.ode.expressions import NumpyExpression
from tmu_fem.problem.boundary import Boundary
from tmu_fem.problem.description import WaveProblem, check_problem
from tmu_fem.runtime import checks, parallel
from tmu_fem.runtime.checks import Array
from tmu_fem.runtime.garbage import collect_if_due
from tmu_fem.space import fields
from tmu_fem.space.points import Locator, in_3d
from tmu_fem.space.quadrature import Quadrature

MAX_CROSSINGS = 1e6  # of Ω by a wave: each takes at least one layer of cells
_SLACK = 1e-7  # of Ω or of T: more than a mesh that passes `check_space` sticks out by


def is_lagrange(V: fem.FunctionSpace) -> bool:
    """Tell whether V is a scalar, continuous Lagrange space."""
    element = V.ufl_element()
    scalar = V.value_shape == () and not element.is_mixed
    return scalar and element in ufl.H1 and element.element_family == basix.ElementFamily.P


def constant_speed(c: Any) -> float | None:
    """Return c if it is a number, or an expression of constants alone."""
    if not fields.is_ufl(c):
        return None if callable(c) else float(c)
    values = {k: float(k) for k in ufl.algorithms.analysis.extract_constants(c) if not k.ufl_shape}
    c = ufl.replace(c, values)
    return None if ufl.domain.extract_domains(c) else abs(float(c))


def check_points(x: Any, t: Any, dim: int, T: float) -> tuple[Array, Array]:
    """Return the arguments of a propagator as arrays (n, dim) and (n,), with times in [0, T]."""
    x, t = checks.reals("x", x), checks.reals("t", t)
    if t.ndim != 1 or x.shape != (t.size, dim):
        raise ValueError(f"x and t must have shapes (n, {dim}) and (n,), got {x.shape}, {t.shape}")
    check_within("t", t, 0.0, T)
    return x, t


def check_within(name: str, values: Array, a: float, b: float) -> None:
    """Refuse coordinates outside [a, b]."""
    outside = np.abs(values - (a + b) / 2) > (0.5 + _SLACK) * (b - a)
    if outside.any():
        raise ValueError(f"{name} = {values[outside][0]} is outside the problem's [{a}, {b}]")


def exterior_facets(mesh: Mesh) -> Array:
    mesh.topology.create_connectivity(mesh.topology.dim - 1, mesh.topology.dim)
    return meshes.exterior_facet_indices(mesh.topology)


class Cylinder:
    """Ω × (0, T) for a problem. What the forms cannot honour is refused here. All is collective."""

    def __init__(self, problem: WaveProblem) -> None:
        check_problem(problem)
        V = problem.V
        collect_if_due(V)
        self.problem, self.comm, self.dim = problem, V.mesh.comm, V.mesh.topology.dim
        for name in ("stiffness", "mass"):
            if getattr(problem, name) is not None:
                raise ValueError(f"space-time meshes take the speed c, but not a {name} form")
        if problem.damping:
            raise ValueError("space-time meshes take no damping and no PML; use solve_wave")
        if not is_lagrange(V):
            raise ValueError(
                f"space-time meshes need a scalar Lagrange space V, got {V.ufl_element()} with "
                f"value shape {V.value_shape}; solve_wave takes vector-valued and other spaces"
            )
        if self.dim > 2 or V.mesh.geometry.dim != self.dim:
            raise ValueError(
                "space-time meshes need a flat Ω of dimension 1 or 2, got a mesh of dimension "
                f"{self.dim} in {V.mesh.geometry.dim}D"
            )
        self.boundary = Boundary(problem)
        self._indicator = fields.function(V, self.boundary.constrained)
        self._check_conditions()

    @cached_property
    def speed(self) -> float:
        """A typical wave speed."""
        with parallel.together(self.comm):
            value = constant_speed(self.problem.c)
        parallel.require_same(self.comm, c=[] if value is None else [value])
        if value is None:
            cells = parallel.gather(self.comm, fields.owned(self._cell_speeds.x))
            value = float(np.abs(cells).mean())
        if not 0 < value < np.inf:
            raise ValueError(f"c must be finite and > 0, got {value}")
        return value

    def speeds(self, x: Array) -> Array:
        """Return the speed in the cells of this rank's own points x (n, dim)."""
        if constant_speed(self.problem.c) is not None:
            return np.full(len(x), self.speed)
        return self.sample([self._cell_speeds], x)[0]

    def check_duration(self) -> None:
        """Refuse a T whose waves no mesh could hold."""
        T = self.problem.T
        crossings = self.speed * T / self.area ** (1 / self.dim)
        if crossings > MAX_CROSSINGS:
            raise ValueError(
                f"T = {T:.6g} holds too many periods: a wave crosses Ω {crossings:.1e} times, and "
                f"the limit for space-time meshes is {MAX_CROSSINGS:.0e}; are T and c in the "
                "same units?"
            )

    @cached_property
    def area(self) -> float:
        mesh = self.problem.V.mesh
        return fields.integral(mesh, 1 * ufl.dx(mesh, degree=2 * mesh.geometry.cmaps[0].degree))

    def sample(self, functions: list[fem.Function], x: Array) -> Array:
        """Return functions on Ω at this rank's own points x (n, dim), with shape (functions, n)."""
        located, own = self._locator.any_rank(x, "a point of the space-time mesh")
        values = np.hstack([located.evaluate(u) for u in functions])
        return located.spread(self.comm, values)[own].T

    def check_mesh(self, mesh: Any) -> None:
        """Refuse what one rank can see to be no mesh of this cylinder. Not collective."""
        if not isinstance(mesh, Mesh):
            raise ValueError(f"mesh must be a dolfinx.mesh.Mesh, got {type(mesh).__name__}")
        if (mesh.topology.dim, mesh.geometry.dim) != (self.dim + 1, self.dim + 1):
            raise ValueError(
                f"the space-time mesh must have dimension {self.dim + 1}, got {mesh.geometry.dim}"
            )
        if mesh.comm.Compare(self.comm) not in (MPI.IDENT, MPI.CONGRUENT):
            raise ValueError("the space-time mesh and V must be on the same communicator")
        if mesh.geometry.x.dtype != np.float64:
            raise ValueError(f"the mesh must be of float64, got {mesh.geometry.x.dtype}")
        if not np.isfinite(mesh.geometry.x).all():
            raise ValueError("the space-time mesh has a coordinate that is NaN or infinite")

    def check_space(self, W: Any) -> None:
        """Refuse a space that is not Lagrange on a mesh of this cylinder."""
        with parallel.together(self.comm):
            if not isinstance(W, fem.FunctionSpace) or not is_lagrange(W):
                raise ValueError("W must be a scalar, continuous Lagrange space")
            if len(W.component()):
                raise ValueError("W is a subspace; give the space from W.collapse()")
            self.check_mesh(W.mesh)
        parallel.require_same(self.comm, W=[W.dofmap.index_map.size_global])
        mesh, T = W.mesh, self.problem.T
        t = mesh.geometry.x[:, self.dim]
        first = self.comm.allreduce(t.min(initial=np.inf), MPI.MIN)
        last = self.comm.allreduce(t.max(initial=-np.inf), MPI.MAX)
        if max(abs(first), abs(last - T)) > 1e-10 * T:
            raise ValueError(
                f"time, the mesh's last coordinate, spans [{first:.10g}, {last:.10g}], but the "
                f"problem has [0, T] = [0, {T:.10g}]"
            )
        volume = fields.integral(mesh, 1 * ufl.dx(mesh, degree=3 * mesh.geometry.cmaps[0].degree))
        if abs(volume - self.area * T) > 1e-8 * volume:
            raise ValueError(
                f"the space-time mesh has the volume {volume:.9g}, but Ω × (0, T) has "
                f"{self.area * T:.9g}; both meshes must have the same boundary, curved or not"
            )

    def condition(self, W: fem.FunctionSpace, interpolated: bool) -> fem.DirichletBC:
        """Return the initial and the Dirichlet values on W; u0 is `interpolated` in V, or exact."""
        mesh, V, dim, T = W.mesh, self.problem.V, self.dim, self.problem.T
        facets = exterior_facets(mesh)
        corners = mesh.geometry.x[meshes.entities_to_geometry(mesh, dim, facets)]
        bottom = (corners[..., dim] < 1e-10 * T).all(axis=1)
        side = ~bottom & ~(corners[..., dim] > (1 - 1e-10) * T).all(axis=1)
        x = corners[side][..., :dim]
        x = np.concatenate(
            [0.87 * x + 0.13 * x.mean(1, keepdims=True), x.mean(1, keepdims=True)], 1
        )
        held = np.abs(self.sample([self._indicator], x.reshape(-1, dim)) - 1) < 1e-7
        held = held.reshape(x.shape[:2])
        if self.comm.allreduce(int((held.any(axis=1) != held.all(axis=1)).any())):
            raise ValueError(
                "a Dirichlet condition ends inside a facet of the space-time mesh; add an edge"
            )

        start, wall = (
            fem.locate_dofs_topological(W, dim, part)
            for part in (facets[bottom], facets[side][held.all(axis=1)])
        )
        g, x = fem.Function(W), W.tabulate_dof_coordinates()
        g.x.array[start] = self._initial(interpolated)(x[start, :dim])
        driven = self.boundary.driven
        parts = [self.boundary.fixed, *(values for values, _ in driven)]
        fixed, *shapes = self.sample([fields.function(V, part) for part in parts], x[wall, :dim])
        signals = (signal(x[wall, dim]) for _, signal in driven)
        g.x.array[wall] = fixed + sum(map(np.multiply, shapes, signals))
        return fem.dirichletbc(g, np.union1d(start, wall).astype(np.int32))

    def coefficient(self, quadrature: Quadrature) -> Any:
        """Return c on a space-time mesh, for use with `quadrature.dx`."""
        c, mesh, base = self.problem.c, quadrature.mesh, self.problem.V.mesh
        if constant_speed(c) is not None:
            return fem.Constant(mesh, self.speed)
        if not fields.is_ufl(c):
            flat = (np.arange(3) < self.dim)[:, None]
            return quadrature.sampled(lambda x: c(x * flat), (), "c")
        x = ufl.SpatialCoordinate(mesh)
        moved = {ufl.SpatialCoordinate(base): ufl.as_vector([x[i] for i in range(self.dim)])}
        for constant in ufl.algorithms.analysis.extract_constants(c):
            moved[constant] = fem.Constant(mesh, constant.value)
        for function in ufl.algorithms.extract_coefficients(c):
            moved[function], values = quadrature.coefficient(function.ufl_shape)
            for cells, rows in quadrature.chunks():
                values[rows] = self.sample([function], quadrature.x(cells)[: self.dim].T).T
        derived = ufl.algorithms.extract_type(c, ufl.classes.Derivative)
        if derived or base.ufl_domain() in ufl.domain.extract_domains(c := ufl.replace(c, moved)):
            raise ValueError("c holds a derivative or a cell's size; interpolate it first")
        return c

    @cached_property
    def _cell_speeds(self) -> fem.Function:
        cells = fem.functionspace(self.problem.V.mesh, ("DG", 0))
        return fields.interpolate(cells, self.problem.c, "c")

    @cached_property
    def _locator(self) -> Locator:
        return Locator(self.problem.V.mesh)

    def _initial(self, interpolated: bool) -> Callable[[Array], Array]:
        u0 = self.problem.u0
        if interpolated or u0 is None or (fields.is_ufl(u0) and self.dim > 1):
            return lambda x: self.sample([self.boundary.start(u0)], x)[0]
        function = NumpyExpression(u0, "u0") if fields.is_ufl(u0) else None

        def exact(x: Array) -> Array:
            with parallel.together(self.comm):
                field = u0 if function is None else lambda x: function(x[0])
                return fields.values_at(field, in_3d(x).T, (), "u0")[:, 0]

        return exact

    def _check_conditions(self) -> None:
        """Refuse constrained dofs that are on no wholly constrained facet of the boundary."""
        V, dim = self.problem.V, self.dim
        facets = exterior_facets(V.mesh)
        entities = fem.compute_integration_domains(
            fem.IntegralType.exterior_facet, V.mesh.topology, facets
        )
        cells, local = entities.reshape(-1, 2).T
        closure = np.array(V.element.basix_element.entity_closure_dofs[dim - 1])
        dofs = V.dofmap.list[cells[:, None], closure[local]]
        whole = facets[self._indicator.x.array[dofs].all(axis=1)]
        stray = self._indicator.x.array.copy()
        stray[fem.locate_dofs_topological(V, dim - 1, whole)] = 0.0
        if self.comm.allreduce(int(stray.any())):
            raise ValueError(
                "space-time meshes take Dirichlet conditions on whole facets of the boundary, "
                "but bcs also hold single or inner degrees of freedom"
            )
