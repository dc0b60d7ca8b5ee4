"""For u0="static": split each load into its value at t = 0, and its change since then."""

from collections.abc import Callable
from typing import Any

import numpy as np

from tmu_fem.loads import Impulse, Samples, WeakDerivative
from tmu_fem.runtime.checks import Array
from tmu_fem.space import fields
from tmu_fem.volterra.forcing import Forcing, Sampler, open_terms

FAINT = 1e-7  # of a load's peak: a start below this is a pulse's tail, and holds nothing
AT_START = "a source at t = 0"

Field = Callable[..., Any]


def start_of(signal: Any, forcing: Forcing, sampler: Sampler) -> float:
    """Return a signal's value at t = 0 itself, where a step may not yet have come. Collective."""
    start, zero = 0.0, np.zeros(1)
    for factor, term, _ in open_terms(signal, 1.0, np.empty(0)):
        if isinstance(term, Samples):
            start += factor * term(zero)[0]
        elif not isinstance(term, Impulse | WeakDerivative):
            value = sampler.prepare(term, AT_START)[0](zero)[0] if callable(term) else term
            start += factor * value
    if not np.isfinite(start):
        raise ValueError('u0="static" needs every signal at t = 0, where one is NaN or infinite')
    peak = 0.0 if forcing.regular is None else forcing.regular.bound()
    return float(start) if abs(start) > FAINT * peak else 0.0


def at_start(f: Field) -> Field:
    """Return x ↦ f(x, 0)."""
    return lambda x: f(x, 0.0)


def change_of(f: Field, shape: fields.Shape) -> Field:
    """Return f(x, t) − f(x, 0), so that a weight in f does not hide a small load beside it."""
    points = start = np.empty(0)

    def change(x: Array, t: float) -> Array:
        nonlocal points, start
        if not np.array_equal(x, points):
            points, start = x.copy(), fields.values_at(at_start(f), x, shape, AT_START)
        now = fields.values_at(lambda x: f(x, t), x, shape, f"the source f(x, t) at t = {t:.6g}")
        return (now - start).T

    return change
