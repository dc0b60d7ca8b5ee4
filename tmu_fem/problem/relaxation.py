"""A quality factor that is constant over a band, as a few mechanisms of relaxation.

With η = 1/Q = tan πγ and the band's middle ω₀, the modulus 1 + g(iω) = (ω/ω₀)^(2γ) (1 + iη) has
that Q at every frequency (Kjartansson, 1979). We fit g(p) = spring + Σ strengths × p/(p + rates).
g/η changes little with η, so where Q varies it is a polynomial through the fits for a few η. Each
of those serves the whole mesh, with a form whose weight is a smooth function of Q.
"""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from scipy.optimize import nnls

from tmu_fem.problem.damping import Attenuation, check_quality
from tmu_fem.problem.layer.rules import pinned, rule_of
from tmu_fem.runtime import checks, parallel
from tmu_fem.runtime.checks import Array
from tmu_fem.space import fields
from tmu_fem.space.cells import CellPoints
from tmu_fem.space.material_law import subdomain

NODES = (0.0, 0.1, 0.3, 0.5)  # the η of the fits where Q varies: as few of the first as will do
ACCURACY = 3e-3  # of the fit of g/η, and so of Q
NOTABLE = 0.01  # an error in Q that is worth another fit, or else a warning
OVERHANG = 5.0  # the rates reach so many times beyond the band, which takes the fewest of them
MOST_RATES = 24  # the widest band takes 18
SAMPLES = 200  # in the band
LOSSLESS = 1e30  # stands for an infinite Q in UFL, which FFCx cannot write
TRIALS = 20  # values of η at which the polynomial is checked


class Relaxation(NamedTuple):
    """The term g(p) × `form`."""

    form: ufl.Form
    spring: float
    strengths: Array
    rates: Array


def relaxations(V: fem.FunctionSpace, term: Attenuation, stiffness: ufl.Form) -> list[Relaxation]:
    """Return the terms of an attenuation. Collective."""
    part, band = stiffness if term.part is None else term.part, tuple(2 * np.pi * term.band)
    if (eta := uniform_loss(term.Q)) is not None:
        spring, strengths, rates = fit(band, eta)
        return [Relaxation(part, eta * spring, eta * strengths, rates)] if eta else []
    if fields.is_ufl(term.Q):
        loss = 1 / ufl.replace(term.Q, {ufl.as_ufl(math.inf): ufl.as_ufl(LOSSLESS)})
    else:
        loss = _interpolated_loss(V, term.Q)
    nodes = _nodes(band, _largest_loss(V.mesh, loss, part))
    return [
        Relaxation(_weighted(part, loss * _lagrange(nodes, node, loss)), *fit(band, node))
        for node in nodes
    ]


def uniform_loss(Q: Any) -> float | None:
    """Return 1/Q if Q is a number, or UFL that has come down to one."""
    if callable(Q) and (not fields.is_ufl(Q) or ufl.domain.extract_domains(Q)):
        return None
    check_quality(float(Q))
    return 1 / float(Q)


def _interpolated_loss(V: fem.FunctionSpace, Q: Callable[[Array], Any]) -> Any:
    """Take 1/Q at points inside each cell. Across a jump, keep it within their range."""

    def loss(x: Array) -> Any:
        values = np.asarray(Q(x))
        if values.dtype.kind not in "iuf":
            raise ValueError(f"an Attenuation's Q must give real numbers, got {values.dtype}")
        check_quality(values.min())
        return 1 / values

    mesh, degree = V.mesh, V.ufl_element().embedded_superdegree
    is_basic = mesh.basix_cell() not in (basix.CellType.prism, basix.CellType.pyramid)
    inside = basix.LagrangeVariant.gl_warped if is_basic else basix.LagrangeVariant.equispaced
    element = basix.ufl.element(
        "P", mesh.basix_cell(), degree * is_basic, inside, discontinuous=True
    )
    eta = fields.interpolate(fem.functionspace(mesh, element), loss, "an Attenuation's Q")
    most = fem.Constant(mesh, mesh.comm.allreduce(eta.x.array.max(initial=0.0), MPI.MAX))
    return ufl.min_value(ufl.max_value(eta, 0.0), most)


def _largest_loss(mesh: Mesh, eta: Any, part: ufl.Form) -> float:
    """Return the largest η at the part's points in cells. Refuse a Q that is too low there."""
    found = [np.zeros(1)]
    for integral in pinned(part).integrals():
        if integral.integral_type() == "cell":
            weighted = integral.reconstruct(integrand=eta * integral.integrand())
            values = CellPoints(mesh, rule_of(weighted, mesh, None)[0]).evaluate(eta)
            where = subdomain(mesh, integral)
            found.append((values if where is None else values[where[: len(values), 0]]).ravel())
    losses = np.concatenate(found)
    extremes = parallel.gather(mesh.comm, np.array([losses.min(), losses.max()]))
    if np.isnan(extremes).any():
        raise ValueError(
            "an Attenuation's Q is NaN somewhere; in a function that is not constant on each cell, "
            "a large number must stand for an infinite Q"
        )
    for extreme in extremes[extremes != 0].tolist():
        check_quality(round(1 / extreme, 9))
    return float(extremes.max())


def _nodes(band: tuple[float, float], most: float) -> tuple[float, ...]:
    """Return the fewest η whose fits serve all up to `most`. Warn if Q is still off."""
    omega, etas = np.geomspace(*band, SAMPLES), np.linspace(0, most, TRIALS)[:, None]
    for count in range(2, len(NODES) + 1):
        nodes = NODES[:count]
        g = sum(_lagrange(nodes, node, etas) * _modulus(fit(band, node), omega) for node in nodes)
        if (error := np.abs(g.imag / (1 + etas * g.real) - 1).max()) <= NOTABLE:
            return nodes
    checks.warn(
        f"an Attenuation's Q, which falls to {1 / most:.3g}, is off by up to {error:.1%}; "
        "narrow the band, or give the lossiest region an Attenuation with a number for Q and a part"
    )
    return NODES


def _lagrange(nodes: tuple[float, ...], node: float, eta: Any) -> Any:
    """Return the polynomial in η that is 1 at this node, and 0 at the others."""
    return math.prod((eta - other) / (node - other) for other in nodes if other != node)


@lru_cache
def fit(band: tuple[float, float], eta: float) -> tuple[float, Array, Array]:
    """Return the spring, the strengths and the rates of g/η, with as few rates as will do."""
    middle, omega = np.sqrt(band[0] * band[1]), np.geomspace(*band, SAMPLES)
    logs, exponent = np.log(omega / middle), 2 / np.pi * np.arctan(eta)
    real = np.expm1(exponent * logs) / eta if eta else 2 / np.pi * logs
    moduli = np.exp(exponent * logs)
    wanted = real / moduli + 1j
    count = 1
    while True:
        rates = np.geomspace(band[0] / OVERHANG, band[1] * OVERHANG, count := count + 1)
        at_middle = middle**2 / (middle**2 + rates**2)
        table = (_mechanisms(rates, omega) - at_middle) / moduli[:, None]
        rows, goals = (np.concatenate([a.real, a.imag]) for a in (table, wanted))
        strengths = nnls(rows, goals)[0]
        if np.abs(table @ strengths - wanted).max() < ACCURACY or count == MOST_RATES:
            return -float(strengths @ at_middle), strengths, rates


def _mechanisms(rates: Array, omega: Array) -> Array:
    return 1j * omega[:, None] / (1j * omega[:, None] + rates)


def _modulus(fitted: tuple[float, Array, Array], omega: Array) -> Array:
    spring, strengths, rates = fitted
    return spring + _mechanisms(rates, omega) @ strengths


def _weighted(form: ufl.Form, weight: Any) -> ufl.Form:
    """Multiply each integrand, and keep its rule."""

    def times(integral: ufl.Integral) -> ufl.Integral:
        own = ufl.avg(weight) if integral.integral_type() == "interior_facet" else weight
        return integral.reconstruct(integrand=own * integral.integrand())

    return ufl.Form([times(integral) for integral in pinned(form).integrals()])
