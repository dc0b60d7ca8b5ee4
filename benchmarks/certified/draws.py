"""Random problems for `certify=True`: bodies in any units, with each kind of data and damping."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem

from tests.support.damped_structures import lossy_form
from tests.support.structures import KINDS, Body
from tmu_fem import (
    DrivenBoundary,
    Impulse,
    ModalDamping,
    Piecewise,
    PointSource,
    Rayleigh,
    Ricker,
    Samples,
    Source,
    WaveProblem,
)
from tmu_fem.runtime.checks import Array

DAMPINGS = ("none", "Rayleigh", "modal", "none", "Rayleigh and modal", "form", "modal")
SIMPLE_SIGNALS = ("sine", "resonance", "step", "impulse")  # which a matrix exponential takes
SIGNALS = (*SIMPLE_SIGNALS, "pulse", "triangle", "record")
DRIVERS = ("sine", "resonance", "pulse", "triangle", "record")
CELLS = {"string": 80, "beam": 40, "plate": 36, "block": 27}  # at most; about 270 unknowns
MOST_RADIANS = 2000  # of the fastest mode under a damping form, whose reference is by quadrature


class Load(NamedTuple):
    """`vector` × `signal`. A simple signal is sin(`rate` t), or starts at `delay`."""

    vector: Array
    signal: Any
    kind: str
    rate: float
    delay: float


@dataclass
class Draw:
    """`rates` and `form` are the damping: each mode's own c, and what couples them."""

    body: Body
    T: float
    u0: Array
    v0: Array
    rates: Array
    alpha: float = 0.0
    static: Array | float = 0.0  # the state under a steady load, which is not among the `loads`
    form: tuple[Any, Array] | None = None  # with its matrix in the modes
    loads: list[Load] = field(default_factory=list)
    driver: Load | None = None  # its vector holds the values on the support
    labels: list[str] = field(default_factory=list)
    data: dict[str, Any] = field(default_factory=lambda: {"sources": [], "damping": []})

    @property
    def problem(self) -> WaveProblem:
        return self.body.problem(self.T, **self.data)


def draw(seed: int, size: float = 1.0) -> Draw:
    """Return a problem with at most the share `size` of `CELLS`. Each unit spans 12 orders."""
    rng = np.random.default_rng([seed, 22])
    kind, damping = KINDS[seed % len(KINDS)], DAMPINGS[seed % len(DAMPINGS)]
    has_form = damping == "form"
    length, E, rho, unit = 10.0 ** rng.uniform([-6, 0, -6, -6], [6, 12, 6, 6])
    slenderness = 10 ** rng.uniform(-1.2 if has_form else -3 if kind == "beam" else -2, -0.7)
    support = rng.choice(["held", "held", "held", "free", "free", "spring"])
    bending = E / rho / length**2 * (1 if kind == "string" else slenderness**2)
    spring = bending * 10 ** rng.uniform(-4, 0) * (support == "spring")
    cells = max(int(CELLS[kind] * size * rng.uniform(0.3, 1) / (1 + 2 * has_form)), 3)
    body = Body(kind, cells, length, E, rho, slenderness, support == "held", spring)

    omega = body.omega
    slowest = omega[omega**2 > 1.01 * spring][0]
    T = 2 * np.pi / slowest * 10 ** rng.uniform(-0.7, 1)
    T = min(T, MOST_RADIANS / omega[-1]) if has_form else T
    case = Draw(body, T, *np.zeros((2, len(body.M))), 0 * omega, labels=[kind, support, damping])
    pace = max(slowest, 1 / T)
    _add_damping(case, damping, pace, rng)
    _add_data(case, unit, pace, support, rng)
    return case


def _add_damping(case: Draw, damping: str, pace: float, rng: np.random.Generator) -> None:
    body, terms, ratios = case.body, case.data["damping"], 10 ** rng.uniform(-3, 0.5, 4)
    if "Rayleigh" in damping or (damping == "form" and rng.random() < 0.3):
        share = rng.choice([0.0, 0.5, 0.99, 1.0])
        case.alpha, beta = 2 * ratios[0] * share * pace, 2 * ratios[0] * (1 - share) / pace
        terms.append(Rayleigh(case.alpha, beta))
        case.rates += case.alpha + beta * body.omega**2
    if "modal" in damping:
        terms.append(ModalDamping(ratios[1]))
        case.rates += 2 * ratios[1] * body.omega
    if damping == "form":
        region = 2 * ratios[2] / pace * rng.integers(2)
        case.form = lossy_form(body, region, ratios[3] * pace * body.length)
        terms.append(case.form[0])


def _add_data(case: Draw, unit: float, pace: float, support: str, rng: np.random.Generator) -> None:
    """Each part displaces the body by about `unit`, within a factor of ten."""
    body, sources, is_simple = case.body, case.data["sources"], case.form is not None
    parts = {name for name in ("u0", "v0", "driver", "static") if rng.random() < 0.22}
    parts -= {"driver"} if support != "held" else set()
    parts -= {"static"} if support == "free" or "u0" in parts else set()
    case.labels += sorted(parts)

    def shape(scale: float) -> fem.Function:
        V = body.V
        x = np.repeat(V.tabulate_dof_coordinates()[:, 0], V.value_size) / body.length
        is_beam = V.mesh.topology.dim < V.value_size
        sizes = [1, 1 / body.length] if is_beam else rng.normal(size=V.value_size)
        values = x**2 * np.cos(rng.uniform(0, 6) * x) * np.resize(sizes, x.size)
        return body.function(scale * unit * 10 ** rng.uniform(-1, 1) * values)

    def add(signal: Load, force: fem.Function, at_a_point: bool) -> None:
        vector, size = body.M @ force.x.array, body.V.value_size
        source: Any = Source(ufl.action(body.mass, force), signal.signal)
        if at_a_point and size > 1:
            node, direction = rng.choice(body.free) // size, vector.reshape(-1, size).sum(axis=0)
            source = PointSource(body.V.tabulate_dof_coordinates()[node], signal.signal, direction)
            vector = np.kron(np.arange(vector.size // size) == node, direction)
        sources.append(source)
        case.loads.append(signal._replace(vector=vector))

    for _ in range(rng.choice([0, 1] if parts - {"static"} else [1, 1, 2, 3])):
        kinds = SIMPLE_SIGNALS if is_simple else SIGNALS
        signal = _signal(rng.choice(kinds), case, rng, starts_late="static" in parts)
        add(signal, shape(pace ** (1 if signal.kind == "impulse" else 2)), rng.random() < 0.4)
        case.labels.append(signal.kind)
    if "static" in parts:
        add(Load(case.u0, 1.0, "step", 0.0, 0.0), shape(pace**2), at_a_point=False)
        case.static = _static_state(body, case.loads.pop().vector)
        case.data["u0"] = "static"
    for name, scale in (("u0", 1.0), ("v0", pace)):
        if name in parts:
            case.data[name] = shape(scale)
            setattr(case, name, case.data[name].x.array.copy())
    if "driver" in parts:
        values, held = fem.Function(body.V), body.bcs[0].dof_indices()[0]
        values.x.array[held] = np.abs(shape(1.0).x.array).reshape(-1, body.V.value_size).max(0)[
            held % body.V.value_size
        ] * rng.uniform(0.9, 1, held.size)
        signal = _signal(rng.choice(DRIVERS[: 2 if is_simple else None]), case, rng, True)
        case.driver = signal._replace(vector=values.x.array.copy())
        bc = fem.dirichletbc(values, np.unique(held // body.V.value_size).astype(np.int32))
        sources.append(DrivenBoundary(bc, signal.signal))


def _static_state(body: Body, load: Array) -> Array:
    """Solve twice: on a soft spring, the rounding of the modes alone strains the body."""
    state = np.zeros(load.size)
    for _ in range(2):
        state += body.modes @ ((load - body.B @ state @ body.B) @ body.modes / body.omega**2)
    return state


def _signal(kind: str, case: Draw, rng: np.random.Generator, starts_late: bool) -> Load:
    """Return a load without its vector. If it `starts_late`, it is zero at the time 0."""
    T, omega = case.T, case.body.omega
    rate, delay = 10 ** rng.uniform(0, 2) / T, rng.uniform(0.05, 0.8) * T
    if kind == "resonance" and (near := omega[(omega * T > 1) & (omega * T < 300)]).size:
        rate = rng.choice(near)
    if kind in ("step", "impulse") and not starts_late and rng.random() < 0.5:
        delay = 0.0
    signal: Any = lambda t: np.sin(rate * t)  # noqa: E731
    if kind == "step":
        signal = Piecewise(lambda t: 1.0 * (t >= delay), [delay])
    elif kind == "impulse":
        signal = Impulse(delay)
    elif kind == "pulse":
        signal = Ricker(2.2 / delay, delay)
    elif kind == "triangle":
        signal = Samples(delay * np.array([0.1, 0.4, 1.0]), [0.0, 1.0, 0.0])
    elif kind == "record":
        count = int(10 ** rng.uniform(1.3, 3.2))
        values = np.convolve(rng.normal(size=count), np.hanning(12) / 2, "same")
        signal = Samples(np.linspace(0, T, count), values - values[0])
    return Load(np.empty(0), signal, str(kind), rate, delay)
