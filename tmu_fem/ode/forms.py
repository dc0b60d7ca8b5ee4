"""The two sides of b_μ(u, T_μ w) = ⟨f, T_μ w⟩ as UFL forms, and T_μ itself."""

from typing import Any

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem

from tmu_fem.ode.distributed import SharedSampler, own_moments
from tmu_fem.ode.expressions import as_panels
from tmu_fem.ode.mesh import Layout
from tmu_fem.ode.solution import OdeSolution
from tmu_fem.runtime import checks, parallel
from tmu_fem.runtime.checks import Array
from tmu_fem.runtime.guard import guarded
from tmu_fem.volterra.duhamel import Duhamel
from tmu_fem.volterra.transform import Transformed


@guarded
def bilinear_form(V: fem.FunctionSpace, mu: float | fem.Constant) -> ufl.Form:
    """Return b_μ(u, T_μ w) = ⟨u', w'⟩ + μ⟨u, w⟩ on a Lagrange space V over an interval mesh.

    If `mu` is a `fem.Constant`, the form follows its later values. Damping does not change it.
    """
    _check_whole_space(V)
    with parallel.together(V.mesh.comm):
        checks.frequency(_number("mu", mu))
        if isinstance(mu, fem.Constant) and mu.dtype != np.float64:
            raise ValueError(f"mu must be a Constant of float64, got {mu.dtype}")
    parallel.require_same(V.mesh.comm, mu=_number("mu", mu))
    mu = mu if isinstance(mu, fem.Constant) else fem.Constant(V.mesh, float(mu))
    u, w = ufl.TrialFunction(V), ufl.TestFunction(V)
    return (u.dx(0) * w.dx(0) + mu * u * w) * ufl.dx(V.mesh)


@guarded
def linear_form(
    V: fem.FunctionSpace,
    f: Any,
    mu: float | fem.Constant,
    *,
    damping: float | fem.Constant = 0.0,
    u0: float = 0.0,
    v0: float = 0.0,
) -> ufl.Form:
    """Return ⟨f, T_μ w⟩ = ∫ (C w' + ω S w) dt, where ω = √μ and C + iS is Duhamel's formula.

    C and S hold the Legendre moments that the test functions can see, so the form has no
    quadrature error at any μ. With `damping` = c the equation is u'' + cu' + μu = f.
    It is a snapshot of `f`, `mu` and `damping`: make it again when one of them changes.
    Impose u(t0) = `u0` as a Dirichlet condition at the mesh's earliest node. Collective.
    """
    _check_whole_space(V)
    comm, layout = V.mesh.comm, Layout.of(V.mesh)
    sampler = SharedSampler(layout.nodes[0], layout.nodes[-1], comm)
    duhamel = oscillator(f, mu, damping, u0, v0, sampler)
    load = MomentForm(V, duhamel.omega[0])
    own = own_moments(duhamel, layout.nodes, load.degree, comm).series[..., 0]
    series = layout.oriented(parallel.gather(comm, own, axis=1)[:, layout.position])
    load.set(series.real, series.imag)
    return load.form


@guarded
def transform(
    w: fem.Function | OdeSolution, mu: float | fem.Constant, *, damping: float | fem.Constant = 0.0
) -> Transformed:
    """Return T_μ w as a callable, with `.derivative` and the complex operator `.complex`.

    T_μ w(t) = ∫ₜᵀ [g'(s − t) w'(s) + μ g(s − t) w(s)] ds, where g is the impulse response of
    u'' + cu' + μu, with c = `damping`. For c = 0, g(t) = sin(ωt)/ω with ω = √μ, as in the paper.
    It is a snapshot of its arguments. Only making it from a `fem.Function` is collective.
    """
    if isinstance(w, OdeSolution):
        return Transformed(w._values, *_coefficients(mu, damping))
    if not isinstance(w, fem.Function):
        raise ValueError(f"w must be a dolfinx.fem.Function, got {type(w).__name__}")
    _check_space(w.function_space)
    with parallel.together(w.function_space.mesh.comm):
        omega, c = _coefficients(mu, damping)
    parallel.require_same(w.function_space.mesh.comm, mu=omega, damping=c)
    return Transformed(as_panels(w), omega, c)


def oscillator(
    f: Any, mu: Any, damping: Any, u0: float, v0: float, sampler: SharedSampler
) -> Duhamel:
    """Check the data of one oscillator and sample its load."""
    with parallel.together(sampler.comm):
        omega, c = _coefficients(mu, damping)
        initial = complex(checks.real("v0", v0), omega * checks.real("u0", u0))
    parallel.require_same(sampler.comm, mu=_number("mu", mu), damping=c, u0=u0, v0=v0)
    return Duhamel.single(omega, sampler.forcing(f), sampler.t0, initial, c)


class MomentForm:
    """The form ∫ (C w' + ω S w) dt, with C + iS a complex polynomial on each cell."""

    def __init__(self, V: fem.FunctionSpace, omega: float) -> None:
        self.degree = V.ufl_element().embedded_superdegree
        variant = basix.LagrangeVariant.legendre
        element = basix.ufl.element("DG", "interval", self.degree, lagrange_variant=variant)
        space = fem.functionspace(V.mesh, element)
        self._C, self._S = fem.Function(space, name="C"), fem.Function(space, name="S")
        w = ufl.TestFunction(V)
        self.form = (self._C * w.dx(0) + fem.Constant(V.mesh, omega) * self._S * w) * ufl.dx

    def set(self, C: Array, S: Array) -> None:
        """Set C and S from their Legendre series (n, the first local cells)."""
        dofs = self._C.function_space.dofmap.list[: C.shape[1]]
        scale = 1 / np.sqrt(2 * np.arange(len(C)) + 1)  # Basix's basis is orthonormal
        self._C.x.array[dofs], self._S.x.array[dofs] = C.T * scale, S.T * scale


def _coefficients(mu: Any, damping: Any) -> tuple[float, float]:
    """Return ω and c."""
    omega = checks.frequency(_number("mu", mu))
    return omega, checks.non_negative("damping", _number("damping", damping))


def _number(name: str, value: Any) -> Any:
    """Return the present value of a `fem.Constant`, and anything else as it is."""
    if not isinstance(value, fem.Constant):
        return value
    if value.ufl_shape:
        raise ValueError(f"{name} must be a scalar, got a Constant of shape {value.ufl_shape}")
    return value.value.item()


def _check_whole_space(V: Any) -> None:
    _check_space(V)
    if len(V.component()):
        raise ValueError("V is a subspace; give the space from V.collapse()")


def _check_space(V: Any) -> None:
    if not isinstance(V, fem.FunctionSpace):
        raise ValueError(f"V must be a dolfinx.fem.FunctionSpace, got {type(V).__name__}")
    if V.mesh.topology.dim != 1 or V.mesh.geometry.dim != 1:
        raise ValueError("V must be a space on an interval mesh in one dimension")
    if V.mesh.geometry.x.dtype != np.float64:
        raise ValueError(f"the mesh must be of float64, got {V.mesh.geometry.x.dtype}")
    element = V.ufl_element()
    if V.value_shape != () or element.is_mixed or element.sobolev_space == ufl.L2:
        raise ValueError(f"V must be a scalar, continuous space of degree >= 1, got {element}")
