"""Loads that a plain callable cannot express, and the Ricker wavelet."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tmu_fem.loads.base import Load, as_times, kept
from tmu_fem.runtime import checks
from tmu_fem.runtime.checks import Array


class Piecewise(Load):
    """The load `f`, announced to have jumps, kinks or singularities at the times `breaks`.

    Only a pulse shorter than 1/2000 of the interval needs this: give its start and its end.
    `f` is not evaluated at a break, and breaks outside the interval are ignored.
    """

    def __init__(self, f: Any, breaks: ArrayLike) -> None:
        self.f = kept(f)
        self.breaks = np.unique(checks.measures("breaks", breaks))

    def _as_now(self) -> "Piecewise":
        return Piecewise(self.f, self.breaks)


@dataclass(frozen=True)
class Impulse(Load):
    """The Dirac load `weight` × δ(t − `time`): u' jumps by `weight`.

    An impulse at t0 adds to the initial velocity, and one at T has no effect.
    """

    time: float
    weight: float = 1.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "time", checks.real("an impulse's time", self.time))
        object.__setattr__(self, "weight", checks.real("an impulse's weight", self.weight))


class WeakDerivative(Load):
    """The load ⟨f, v⟩ = −∫ g v' dt, for a square-integrable `g`.

    Test functions vanish at T but not at t0, so for a smooth g this is g' plus an impulse
    g(t0) at t0. Every load in the paper's dual space has this form.
    """

    def __init__(self, g: Any) -> None:
        self.g = kept(g)

    def _as_now(self) -> "WeakDerivative":
        return WeakDerivative(self.g)


@dataclass(frozen=True)
class Ricker(Load):
    """The wavelet (1 − 2a²) exp(−a²), with a = π × `frequency` × (t − `delay`).

    `frequency` is the peak frequency, in cycles per unit of time. The default delay,
    1.5 / `frequency`, starts the wavelet at 1e-8 of its peak.
    """

    frequency: float
    delay: float | None = None

    def __post_init__(self) -> None:
        frequency = checks.positive("frequency", self.frequency)
        width = checks.real("1 / frequency", 1.5 / frequency)
        delay = width if self.delay is None else checks.real("delay", self.delay)
        object.__setattr__(self, "frequency", frequency)
        object.__setattr__(self, "delay", delay)

    def __call__(self, t: ArrayLike) -> Array:
        a = np.pi * self.frequency * (as_times(t) - self.delay)
        return (1 - 2 * a**2) * np.exp(-(a**2))

    @property
    def support(self) -> Array:
        """The two times outside which the wavelet is below round-off."""
        return np.array([-2.2, 2.2]) / self.frequency + self.delay
