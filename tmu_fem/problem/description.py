"""The description of a wave problem."""

import copy
import inspect
import numbers
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import ufl
from dolfinx import cpp, fem

from tmu_fem.loads import Load
from tmu_fem.loads.base import Sum
from tmu_fem.problem.damping import check_damping
from tmu_fem.problem.sources import DrivenBoundary, MomentSource, PointSource, Source
from tmu_fem.runtime import checks, parallel
from tmu_fem.runtime.guard import guarded
from tmu_fem.space import elements, fields
from tmu_fem.space.fingerprint import fingerprint
from tmu_fem.space.interpolation import fault_of

_DATA = ("T", "c", "stiffness", "mass", "damping", "bcs", "sources", "u0", "v0", "extra")


class WaveProblem:
    """The problem m(ü, v) + d(u̇, v) + k(u, v) = ⟨f, v⟩ for all v in `V`, on the times (0, T).

    By default it is ü − ∇·(c²∇u) = f. Constants and functions are read when it is solved.

    Args:
        V: any `dolfinx.fem.FunctionSpace` but a subspace.
        T: the final time. It may be left out for natural modes and a harmonic response.
        c: the wave speed: a number, a UFL expression, a function, or a callable of x.
        stiffness: in place of `c`, any symmetric, positive semi-definite UFL form k.
        mass: any symmetric, positive definite UFL form m. By default the L² product.
        damping: d, as `Rayleigh`, `ModalDamping`, `Attenuation`, a `PML`, a UFL form whose
            symmetric part is positive semi-definite (dashpots, lossy regions, the coupling of a
            solid to a fluid), or a list that adds them up.
        bcs: Dirichlet conditions. The rest of the boundary has the natural condition.
        sources: `Source`, `PointSource`, `MomentSource` and `DrivenBoundary` objects, and callables
            f(x, t) of points x with shape (3, n) and one time t. A callable is compressed to
            separable terms; a pulse in it must last T/2000 and cover a 1000th of the cells to be
            found.
        u0: the initial displacement: a number or a vector, a UFL expression, a function, or a
            callable of x. It is interpolated into `V`; on a Dirichlet boundary the condition holds.
            Or "static": in equilibrium with the sources and the boundaries as they are at t = 0.
        v0: the initial velocity, likewise.
        extra: a function b(t, u, du, v) that returns a UFL form, linear in v, to add to the left
            side. It may be nonlinear in u and du, unsymmetric, and depend on the time t.
    """

    @guarded
    def __init__(
        self,
        V: fem.FunctionSpace,
        *,
        T: float | None = None,
        c: Any = 1.0,
        stiffness: ufl.Form | None = None,
        mass: ufl.Form | None = None,
        damping: Any = None,
        bcs: Any = (),
        sources: Any = (),
        u0: Any = None,
        v0: Any = None,
        extra: Callable[..., ufl.Form] | None = None,
    ) -> None:
        self.T: Any = T  # a float wherever `check_problem` has asked for one
        self.V, self.c, self.stiffness, self.mass = V, c, stiffness, mass
        self.damping, self.bcs, self.sources, self.u0, self.v0 = damping, bcs, sources, u0, v0
        self.extra = extra
        self._given_as_bcs: list[DrivenBoundary] = []
        self._check()
        for element in elements.parts(V.ufl_element()):
            if elements.has_derivative_dofs(element) and (fault := fault_of(V.mesh, element)):
                checks.warn(f"V is not the space that its name suggests: {fault}", UserWarning)

    def _check(self) -> None:
        """Check the attributes, and bring them into one form. Collective."""
        if not isinstance(self.V, fem.FunctionSpace):
            raise ValueError(f"V must be a dolfinx.fem.FunctionSpace, got {type(self.V).__name__}")
        comm = self.V.mesh.comm
        with parallel.together(comm):
            self.T = None if self.T is None else checks.positive("T", self.T)
            conditions = _listed(self.bcs)
            self.bcs = tuple(bc for bc in conditions if not isinstance(bc, DrivenBoundary))
            driven = [bc for bc in conditions if isinstance(bc, DrivenBoundary)]
            self._given_as_bcs = [*self._given_as_bcs, *driven]
            self.sources = (*driven, *_listed(self.sources))
            self.damping = tuple(_listed(self.damping))
            self._check_space()
            self._check_operators()
            check_damping(self.V, self.damping, self.extra is not None, starts_static(self))
            self._check_data()
            self._check_extra()
            names = _DATA if comm.size > 1 else ()
            data = {name: fingerprint(getattr(self, name)) for name in names}
        parallel.require_same(comm, **data)

    def _check_space(self) -> None:
        V = self.V
        if V.component():
            raise ValueError("V is a subspace; give the whole space, or V.collapse()[0]")
        if V.mesh.geometry.x.dtype != np.float64:
            raise ValueError(f"the mesh must be of float64, got {V.mesh.geometry.x.dtype}")

    def _check_operators(self) -> None:
        V = self.V
        for name, form in (("stiffness", self.stiffness), ("mass", self.mass)):
            if form is not None:
                fields.check_form(V, form, 2, name)
        if self.stiffness is not None:
            if not isinstance(self.c, numbers.Real) or self.c != 1.0:
                raise ValueError("give c or stiffness, not both")
        elif V.ufl_element() not in ufl.H1:
            raise ValueError(f"V is not continuous ({V.ufl_element()}), so give a stiffness form")
        elif callable(self.c):
            fields.check_field(V.mesh, self.c, (), "c")
        else:
            checks.positive("c", self.c)

    def _check_data(self) -> None:
        V = self.V
        if starts_static(self):
            self._check_static()
        for name, field in (("u0", None if starts_static(self) else self.u0), ("v0", self.v0)):
            if field is not None:
                fields.check_field(V.mesh, field, V.value_shape, name)
        for bc in self.bcs:
            self._check_condition(bc)
        for source in self.sources:
            if isinstance(source, Source | PointSource | MomentSource | DrivenBoundary):
                _check_signal(source.signal)
            if isinstance(source, DrivenBoundary):
                self._check_condition(source.bc)
            elif isinstance(source, PointSource):
                source._check()
                elements.require_point_values(V.ufl_element(), "a point source")
                shape = () if source.direction is None else source.direction.shape
                if shape != V.value_shape:
                    raise ValueError(f"a point source needs a direction of shape {V.value_shape}")
            elif isinstance(source, MomentSource):
                _check_moment(V, source)
            elif isinstance(source, Source) and isinstance(source.shape, ufl.Form):
                fields.check_form(V, source.shape, 1, "a source's shape")
            elif isinstance(source, Source):
                fields.check_field(V.mesh, source.shape, V.value_shape, "a source's shape")
            elif not callable(source) or isinstance(source, Load | ufl.core.expr.Expr | ufl.Form):
                raise ValueError(
                    "a source is a Source(shape, signal), a PointSource, a MomentSource, a "
                    f"DrivenBoundary or a callable f(x, t), got {type(source).__name__}"
                )

    def _check_static(self) -> None:
        if self.u0 != "static":
            raise ValueError(f'the only text that u0 may be is "static", got {self.u0!r:.60}')
        if self.extra is not None:
            raise ValueError(
                'u0="static" cannot go with extra, whose equilibrium need not be unique; find it '
                "with a nonlinear solver, and give that function as u0"
            )

    def _check_extra(self) -> None:
        if self.extra is None:
            return
        if not callable(self.extra) or isinstance(self.extra, ufl.Form | ufl.core.expr.Expr):
            raise ValueError(
                "extra must be a function (t, u, du, v) that returns a UFL form, got "
                f"{type(self.extra).__name__}"
            )
        try:
            inspect.signature(self.extra).bind(*4 * [None])
        except TypeError as error:
            raise ValueError(f"extra must take the four arguments (t, u, du, v): {error}") from None

    def _check_condition(self, bc: Any) -> None:
        if not isinstance(bc, fem.DirichletBC):
            raise ValueError(f"bcs must be dolfinx.fem.DirichletBCs, got {type(bc).__name__}")
        if not isinstance(bc._cpp_object, cpp.fem.DirichletBC_float64):
            raise ValueError(
                "a Dirichlet condition has complex or single-precision values; make them of float64"
            )
        # bc.function_space is the C++ space in DOLFINx 0.11, and its Python wrapper after that.
        if not self.V._cpp_object.contains(bc._cpp_object.function_space):
            raise ValueError("a Dirichlet condition is on another space than V or its subspaces")


def check_problem(problem: Any, needs_time: bool = True) -> None:
    """Refuse anything but a `WaveProblem`, and one that was changed for the worse. Collective."""
    if not isinstance(problem, WaveProblem):
        raise ValueError(f"problem must be a WaveProblem, got {type(problem).__name__}")
    problem._check()
    if needs_time and problem.T is None:
        raise ValueError("a solve in time needs the final time T; give WaveProblem(V, T=...)")


def starts_static(problem: WaveProblem) -> bool:
    """Tell whether u0 is "static"."""
    return isinstance(problem.u0, str)


def varied(problem: WaveProblem, changes: dict[str, Any]) -> WaveProblem:
    """Return a checked copy with other attributes. What was given as `bcs` stays. Collective."""
    result = copy.copy(problem)
    vars(result).update(changes)
    if "sources" in changes:
        held = [
            bc for bc in problem._given_as_bcs if any(bc is s for s in _listed(problem.sources))
        ]
        others = _listed(changes["sources"])
        result.sources = (*held, *(s for s in others if not any(s is bc for bc in held)))
    check_problem(result)
    return result


def _check_moment(V: fem.FunctionSpace, source: MomentSource) -> None:
    source._check()
    elements.require_point_values(V.ufl_element(), "a MomentSource")
    shape = (*V.value_shape, V.mesh.geometry.dim)
    if source.tensor.shape != shape:
        raise ValueError(
            f"a MomentSource needs a tensor of shape {shape}, like ∇v, got {source.tensor.shape}"
        )
    for element, components in elements.components(V):
        if (
            element.embedded_subdegree < 1
            and source.tensor.reshape(-1, shape[-1])[components].any()
        ):
            raise ValueError(
                f"a MomentSource needs all of ∇v, but {element} lacks some linear functions; "
                "raise its degree"
            )


def _check_signal(signal: Any) -> None:
    if isinstance(signal, Sum):
        for _, term in signal.terms:
            _check_signal(term)
    elif fields.is_ufl(signal):
        fields.check_real(signal, "a signal")


def _listed(items: Any) -> list[Any]:
    several = isinstance(items, Iterable) and not callable(items) and not isinstance(items, str)
    return [] if items is None else list(items) if several else [items]
