"""The cylinder Ω × (0, T) of a problem, and the meshes and spaces that fit it."""

from functools import cached_property
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from tmu_fem.problem.boundary import Boundary
from tmu_fem.problem.description import WaveProblem, check_problem
from tmu_fem.problem.sources import MomentSource
from tmu_fem.runtime import checks, parallel
from tmu_fem.runtime.checks import Array
from tmu_fem.runtime.garbage import collect_if_due
from tmu_fem.runtime.progress import Progress
from tmu_fem.space.elements import is_lagrange
from tmu_fem.space.points import Locator
from tmu_fem.space.quadrature import Quadrature
from tmu_fem.spacetime.cylinder.conditions import Conditions
from tmu_fem.spacetime.cylinder.medium import Medium, constant_speed

MAX_CROSSINGS = 1e6  # of Ω by a wave: each takes at least one layer of cells
_SLACK = 1e-7  # of Ω or of T: more than a mesh that passes `check_space` sticks out by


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


class Cylinder:
    """Ω × (0, T) for a problem. What the forms cannot honour is refused here. All is collective."""

    def __init__(self, problem: WaveProblem) -> None:
        check_problem(problem)
        V = problem.V
        collect_if_due(V)
        self.problem, self.comm, self.dim = problem, V.mesh.comm, V.mesh.topology.dim
        if not is_lagrange(V) or len(V.value_shape) > 1:
            raise ValueError(
                "space-time meshes need a continuous Lagrange space V of scalars or vectors, got "
                f"{V.ufl_element()}; solve_wave takes mixed and other spaces"
            )
        if self.dim > 2 or V.mesh.geometry.dim != self.dim:
            raise ValueError(
                "space-time meshes need a flat Ω of dimension 1 or 2, got a mesh of dimension "
                f"{self.dim} in {V.mesh.geometry.dim}D"
            )
        if any(isinstance(source, MomentSource) for source in problem.sources):
            raise ValueError(
                "space-time meshes take no MomentSource, whose wave has infinite energy; use "
                "solve_wave, or a Source of some width"
            )
        self.boundary = Boundary(problem)
        with Progress(self.comm, None) as progress:
            self.boundary.settle_fields(progress)
        locator = Locator(V.mesh)
        self.conditions = Conditions(problem, self.boundary, locator)
        self.medium = Medium(problem, locator)

    @cached_property
    def speed(self) -> float:
        """A typical wave speed. Where no wave travels, that of one crossing in T."""
        if self.problem.stiffness is not None or self.problem.mass is not None:
            return self.medium.typical_speed() or self.diameter / self.problem.T
        with parallel.together(self.comm):
            value = constant_speed(self.problem.c)
        parallel.require_same(self.comm, c=[] if value is None else [value])
        if value is None:
            value = self.medium.typical_speed()
        if not 0 < value < np.inf:
            raise ValueError(f"c must be finite and > 0, got {value}")
        return value

    def check_duration(self) -> None:
        """Refuse a T whose waves no mesh could hold."""
        T = self.problem.T
        crossings = self.speed * T / self.diameter
        if crossings > MAX_CROSSINGS:
            raise ValueError(
                f"T = {T:.6g} holds too many periods: a wave crosses Ω {crossings:.1e} times, and "
                f"the limit for space-time meshes is {MAX_CROSSINGS:.0e}; are T and c in the "
                "same units?"
            )

    @cached_property
    def area(self) -> float:
        return _volume(self.problem.V.mesh)

    @property
    def diameter(self) -> float:
        """The side of an interval or a square as large as Ω."""
        return float(self.area ** (1 / self.dim))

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
                raise ValueError("W must be a continuous Lagrange space")
            if W.value_shape != (shape := self.problem.V.value_shape):
                raise ValueError(f"W must have V's value shape {shape}, got {W.value_shape}")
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
        volume = _volume(mesh)
        if abs(volume - self.area * T) > 1e-8 * volume:
            raise ValueError(
                f"the space-time mesh has the volume {volume:.9g}, but Ω × (0, T) has "
                f"{self.area * T:.9g}; both meshes must have the same boundary, curved or not"
            )


def _volume(mesh: Mesh) -> float:
    """Return it exactly, also for curved cells. Collective."""
    degree = mesh.topology.dim * mesh.geometry.cmaps[0].degree
    return float(mesh.comm.allreduce(Quadrature(mesh, degree).weights().sum()))
