"""A quality factor that is constant over a band, as a few mechanisms of relaxation.

With η = 1/Q = tan πγ and the band's middle ω₀, the modulus 1 + g(iω) = (ω/ω₀)^(2γ) (1 + iη) has
that Q at every frequency (Kjartansson, 1979). We fit g(p) = spring + Σ strengths × p/(p + rates).
g/η changes little with η, so it is interpolated between η = 0 and one other. Then each of the two
fits serves the whole mesh, with a form whose weight is a smooth function of Q.
"""

import numbers
from functools import lru_cache
from typing import Any, NamedTuple

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from scipy.optimize import nnls

from tmu_fem.problem.damping import Attenuation, check_quality
from tmu_fem.problem.layer.rules import pinned, rule_of
from tmu_fem.runtime import checks, parallel
from tmu_fem.runtime.checks import Array
from tmu_fem.space import fields
from tmu_fem.space.cells import CellPoints
from tmu_fem.space.material_law import subdomain

REFERENCE = 0.1  # the other η, where Q varies
ACCURACY = 3e-3  # of the fit of g/η, and so of Q
NOTABLE = 0.03  # an error in Q that is worth a warning
OVERHANG = 5.0  # the rates reach so many times beyond the band, which takes the fewest of them
MOST_RATES = 24  # the widest band takes 17
SAMPLES = 200  # in the band
LOSSLESS = 1e12  # a Q that stands for an infinite one


class Relaxation(NamedTuple):
    """The term g(p) × `form`."""

    form: ufl.Form
    spring: float
    strengths: Array
    rates: Array


def relaxations(V: fem.FunctionSpace, term: Attenuation, stiffness: ufl.Form) -> list[Relaxation]:
    """Return the terms of an attenuation. Collective."""
    part, band = stiffness if term.part is None else term.part, tuple(2 * np.pi * term.band)
    if isinstance(term.Q, numbers.Real):
        eta = 1 / term.Q
        spring, strengths, rates = fit(band, eta)
        return [Relaxation(part, eta * spring, eta * strengths, rates)] if eta else []
    eta = loss_of(V, term.Q)
    share = eta / REFERENCE
    return [
        Relaxation(_weighted(part, eta * (1 - share)), *fit(band, 0.0)),
        Relaxation(_weighted(part, eta * share), *fit(band, REFERENCE)),
    ]


def loss_of(V: fem.FunctionSpace, Q: Any) -> Any:
    """Return 1/Q as UFL. A callable's logarithm is interpolated within each cell. Collective."""
    if fields.is_ufl(Q):
        return 1 / Q
    mesh, inside = V.mesh, basix.LagrangeVariant.gl_warped
    degree = V.ufl_element().embedded_subdegree
    element = basix.ufl.element("P", mesh.basix_cell(), degree, inside, discontinuous=True)
    logs = fields.interpolate(
        fem.functionspace(mesh, element), lambda x: np.minimum(Q(x), LOSSLESS), "Q"
    )
    check_quality(mesh.comm.allreduce(logs.x.array.min(initial=np.inf), MPI.MIN))
    np.log(logs.x.array, out=logs.x.array)
    return ufl.exp(-logs)


def check_field(V: fem.FunctionSpace, term: Attenuation, stiffness: ufl.Form) -> None:
    """Refuse a varying Q that is too low where it acts; warn if the fits miss it. Collective."""
    if isinstance(term.Q, numbers.Real):
        return
    mesh, eta, least = V.mesh, loss_of(V, term.Q), np.inf
    for integral in pinned(stiffness if term.part is None else term.part).integrals():
        if integral.integral_type() == "cell":
            weighted = integral.reconstruct(integrand=eta * integral.integrand())
            Q = CellPoints(mesh, rule_of(weighted, mesh, None)[0]).evaluate(1 / eta)
            where = subdomain(mesh, integral)
            least = np.min(Q if where is None else Q[where[: len(Q), 0]], initial=least)
    least = parallel.gather(mesh.comm, np.array([least])).min()
    check_quality(least)
    band, share = tuple(2 * np.pi * term.band), 1 / least / REFERENCE
    omega = np.geomspace(*band, SAMPLES)
    g = (1 - share) * _modulus(fit(band, 0.0), omega) + share * _modulus(
        fit(band, REFERENCE), omega
    )
    if (error := np.abs(g.imag / (1 + g.real / least) - 1).max()) > NOTABLE:
        checks.warn(
            f"where an Attenuation's Q is {least:.3g}, it is off by up to {error:.0%} in the band; "
            "narrow the band, or give that region an Attenuation with a number for Q and a part"
        )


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
