"""Reduce any load to panels and impulses."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import reduce
from operator import add
from typing import Any

import numpy as np

from tmu_fem.loads import Impulse, Piecewise, Ricker, Samples, Sum, WeakDerivative
from tmu_fem.loads.base import check_load
from tmu_fem.loads.callables import ArrayFunction, vectorised
from tmu_fem.runtime import checks
from tmu_fem.runtime.checks import Array
from tmu_fem.volterra.panels import Panels, between, merge
from tmu_fem.volterra.sampling.bisection import Integrand
from tmu_fem.volterra.sampling.roughness import tamed
from tmu_fem.volterra.sampling.sample import Sampled, sample


def _no_rows() -> Array:
    return np.empty((0, 2))


@dataclass(frozen=True, eq=False)
class Forcing:
    """The load `regular` + WeakDerivative(`weak`) + Σ impulses, ready for the kernel."""

    regular: Panels | None = None
    weak: Panels | None = None
    impulses: Array = field(default_factory=_no_rows)  # rows (time, weight), sorted
    hidden: Array = field(default_factory=_no_rows)  # see `Sampled`
    breaks: Array = field(default_factory=lambda: np.empty(0))  # where a mesh wants a node
    samples: Array = field(default_factory=lambda: np.empty(0))  # where a fine mesh does

    def __call__(self, times: Array) -> Array:
        """Return the load without its impulses, which a jump of `weak` is too."""
        values = np.zeros(times.shape) if self.regular is None else self.regular(times)
        return values if self.weak is None else values + self.weak.derivative()(times)

    @property
    def kicks(self) -> bool:
        """Whether it acts on the velocity itself."""
        return self.weak is not None or bool(self.impulses.size)

    @property
    def is_constant(self) -> bool:
        if self.kicks:
            return False
        series = np.zeros((1, 1)) if self.regular is None else self.regular.series
        return not (series[1:].any() or np.ptp(series[0]))

    @property
    def steady(self) -> float:
        """The regular part's first value, if it never strays as far from that as zero is."""
        start = 0.0 if self.regular is None else float(self.regular.jumps()[0])
        rest = self.less(start).regular
        return start if rest is not None and rest.bound() < abs(start) else 0.0

    def less(self, constant: float) -> "Forcing":
        """Return the load less a constant."""
        if self.regular is None or not constant:
            return self
        series = self.regular.series.copy()
        series[0] -= constant
        return replace(self, regular=Panels(self.regular.edges, series))

    def edges(self) -> list[Array]:
        """Return sorted arrays of all the times at which the formula changes."""
        parts = [part.edges for part in (self.regular, self.weak) if part is not None]
        return [*parts, self.impulses[:, 0]]

    def compact(self) -> "Forcing":
        """Return the same load on fewer panels, which pays when it drives many oscillators."""
        regular, weak = (part and part.compact() for part in (self.regular, self.weak))
        return replace(self, regular=regular, weak=weak)


class Sampler:
    """Turns loads into `Forcing` on (t0, T). Subclasses say how to evaluate a callable."""

    def __init__(self, t0: float, T: float) -> None:
        self.t0, self.T = t0, T

    def forcing(self, f: Any, name: str = "the load") -> Forcing:
        """Sample a load."""
        regular, weak, impulses = [], [], []
        for factor, term, breaks in open_terms(f, 1.0, np.empty(0)):
            if isinstance(term, Impulse):
                time = checks.times_within(term.time, self.t0, self.T)
                impulses.append((float(time), factor * term.weight))
            elif isinstance(term, WeakDerivative):
                g = Piecewise(term.g, breaks)
                weak.append((factor, self.function(g, "the g of WeakDerivative(g)")))
            else:
                regular.append((factor, self._sample(term, breaks, name, square=False)))
        parts = [_combine(terms) if terms else None for terms in (regular, weak)]
        present = [part for part in parts if part is not None]
        kicks = np.reshape(sorted(impulses), (-1, 2))
        return Forcing(
            parts[0].panels if parts[0] else None,
            parts[1].panels if parts[1] else None,
            kicks,
            np.concatenate([_no_rows(), *(part.hidden for part in present)]),
            merge([kicks[:, 0], *(part.breaks for part in present)]),
            merge([np.empty(0), *(part.samples for part in present)]),
        )

    def function(self, g: Any, name: str) -> Sampled:
        """Sample what must be a square-integrable function."""
        terms = []
        for factor, term, breaks in open_terms(g, 1.0, np.empty(0)):
            if isinstance(term, Impulse | WeakDerivative):
                raise ValueError(f"{name} must be a function, but holds a {type(term).__name__}")
            terms.append((factor, self._sample(term, breaks, name, square=True)))
        return _combine(terms)

    def prepare(self, f: Callable[..., Any], name: str) -> tuple[ArrayFunction | Panels, Array]:
        """Return a callable in a form that can be sampled, and the breaks that it implies."""
        return vectorised(f, name), f.support if isinstance(f, Ricker) else np.empty(0)

    def _sample(self, f: Any, breaks: Array, name: str, square: bool) -> Sampled:
        t0, T = self.t0, self.T
        if isinstance(f, Samples):
            ends, samples = between(f.times[[0, -1]], t0, T), between(f.times, t0, T)
            return Sampled(self._record(f), ends, _no_rows(), samples)
        if not callable(f):
            return Sampled(Panels.constant(f, t0, T), np.empty(0), _no_rows())
        function, implied = self.prepare(f, name)
        if isinstance(function, Panels):
            return Sampled(tamed(function.restricted(t0, T)), between(implied, t0, T), _no_rows())
        integrand = Integrand(function, t0, T, square, name)
        if type(f) is Ricker:  # its support is among the breaks
            integrand = replace(integrand, first_panels=1)
        with np.errstate(over="ignore", invalid="ignore"):
            return sample(integrand, merge([breaks, implied]))

    def _record(self, record: Samples) -> Panels:
        first, last = record.times[[0, -1]]
        if first >= self.T or last <= self.t0:
            checks.warn(
                f"the samples span [{first}, {last}], so they are zero on all of "
                f"[{self.t0}, {self.T}]",
                UserWarning,
            )
        edges = np.concatenate([[self.t0], between(record.times, self.t0, self.T), [self.T]])
        values = record(edges)
        inside = (edges[:-1] >= first) & (edges[1:] <= last)
        return Panels(edges, np.array([values[1:] + values[:-1], np.diff(values)]) * inside / 2)


def open_terms(f: Any, factor: float, breaks: Array) -> Iterator[tuple[float, Any, Array]]:
    """Open sums and `Piecewise`, yielding each term with its factor and its breaks."""
    check_load(f)
    if isinstance(f, Sum):
        for weight, term in f.terms:
            yield from open_terms(term, factor * weight, breaks)
    elif isinstance(f, Piecewise):
        yield from open_terms(f.f, factor, merge([breaks, f.breaks]))
    else:
        yield factor, f, breaks


def _combine(terms: list[tuple[float, Sampled]]) -> Sampled:
    panels = reduce(add, (term.panels * factor for factor, term in terms))
    # Terms that are singular at one place add in amplitude, not in energy.
    times, energies = np.concatenate([term.hidden for _, term in terms]).T
    factors = [factor * np.sign(term.panels(term.hidden[:, 0])) for factor, term in terms]
    amplitudes = np.concatenate(factors) * np.sqrt(np.abs(energies))
    places, index = np.unique(times, return_inverse=True)
    more, less = (
        np.bincount(index, amplitudes * side) ** 2 for side in (energies > 0, energies < 0)
    )
    hidden = np.column_stack([places, more - less])
    breaks = merge(term.breaks for _, term in terms)
    return Sampled(panels, breaks, hidden, merge(term.samples for _, term in terms))
