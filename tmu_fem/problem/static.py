"""How a solve starts. For u0="static", each load splits into its value at t = 0 and its change."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from tmu_fem.evolution.system import Matrices, System, Term
from tmu_fem.loads import Impulse, Samples, WeakDerivative
from tmu_fem.problem.callables.loads import Compressed
from tmu_fem.problem.callables.snapshots import SOURCE, change_of
from tmu_fem.problem.description import WaveProblem
from tmu_fem.problem.load_vectors import LoadVectors
from tmu_fem.problem.narrow_sources import QuadratureCheck
from tmu_fem.runtime.checks import Array
from tmu_fem.volterra.forcing import Forcing, Sampler, open_terms
from tmu_fem.volterra.panels import Panels

FAINT = 1e-7  # of a load's peak: a start below this is a pulse's tail, and holds nothing

Field = Callable[..., Any]


class Split(NamedTuple):
    """One source, on all dofs. Its `whole` load is the `preload` plus the `rest`."""

    whole: list[Term]
    rest: list[Term]
    preload: Array | float = 0.0


class GivenStart:
    """A start from the problem's `u0`, which leaves the loads whole. All is collective."""

    def __init__(self, problem: WaveProblem, matrices: Matrices) -> None:
        self._problem, self._matrices, self.u0 = problem, matrices, problem.u0

    def of_signal(self, term: Term, signal: Any, sampler: Sampler) -> Split:
        """Split a separable source, whose forcing was sampled from `signal`."""
        return Split([term], [Term(term.vector, term.forcing.compact())])

    def changing(self, f: Field) -> Field:
        """Return the part of a callable that is to be compressed."""
        return f

    def of_callable(self, number: int, change: Compressed, check: QuadratureCheck | None) -> Split:
        """Split `problem.sources[number]`, given its `changing` part, and `check` both pieces."""
        if check:
            sizes = np.sqrt([signal.inner(signal) for signal in change.signals])
            f = self.changing(self._problem.sources[number])
            check.in_time(number, f, self._problem.T, sizes @ np.abs(change.vectors))
        pairs = zip(change.vectors, change.signals, strict=True)
        terms = [Term(vector, Forcing(regular=signal)) for vector, signal in pairs]
        return Split(terms, terms)

    def completed(self, system: System, preload: Array) -> System:
        """Return the system with its preload, given the sum of the splits' on the free dofs."""
        return system.preloaded()


class StaticStart(GivenStart):
    """A start in equilibrium with the preload. Here u0 gets only its values on the boundary."""

    def __init__(self, problem: WaveProblem, matrices: Matrices) -> None:
        super().__init__(problem, matrices)
        self.u0 = None

    def of_signal(self, term: Term, signal: Any, sampler: Sampler) -> Split:
        start = _start_of(signal, term.forcing, sampler)
        rest = term.forcing.less(start)
        changes = rest.kicks or (rest.regular and rest.regular.bound())
        terms = [Term(term.vector, rest.compact())] if changes else []
        return Split([term], terms, start * term.vector)

    def changing(self, f: Field) -> Field:
        """Return f(x, t) − f(x, 0), so that a weight in f does not hide a small load beside it."""
        return change_of(f, self._problem.V.value_shape, SOURCE)

    def of_callable(self, number: int, change: Compressed, check: QuadratureCheck | None) -> Split:
        problem, matrices = self._problem, self._matrices

        def at_start(x: Array) -> Any:
            return problem.sources[number](x, 0.0)

        start = LoadVectors(problem.V)(at_start)
        if check and matrices.largest(np.abs(start)):
            check.shape(number, at_start, start)
            check = check if change.signals else None
        terms = super().of_callable(number, change, check).whole
        whole = [Term(start, Forcing(regular=Panels.constant(1.0, 0.0, problem.T))), *terms]
        peaks = np.array([signal.bound() for signal in change.signals]) @ np.abs(change.vectors)
        if 0 < matrices.largest(np.abs(start[matrices.free])) <= FAINT * matrices.largest(peaks):
            return Split(whole, whole)
        return Split(whole, terms, start)

    def completed(self, system: System, preload: Array) -> System:
        return replace(system, preload=preload)


def _start_of(signal: Any, forcing: Forcing, sampler: Sampler) -> float:
    """Return a signal's value at t = 0 itself, where a step may not yet have come. Collective."""
    start, zero = 0.0, np.zeros(1)
    for factor, term, _ in open_terms(signal, 1.0, np.empty(0)):
        if isinstance(term, Samples):
            start += factor * term(zero)[0]
        elif not isinstance(term, Impulse | WeakDerivative):
            name = "a source at t = 0"
            start += factor * (sampler.prepare(term, name)[0](zero)[0] if callable(term) else term)
    if not np.isfinite(start):
        raise ValueError('u0="static" needs every signal at t = 0, where one is NaN or infinite')
    peak = 0.0 if forcing.regular is None else forcing.regular.bound()
    return float(start) if abs(start) > FAINT * peak else 0.0
