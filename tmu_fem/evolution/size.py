"""How large a solution is, and how large its *motion*: what is neither steady nor rigid.

A column under its own weight, a sound on the atmosphere's pressure and a vibration on a drift all
have a large norm and a small motion. So the tolerance is relative to that.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from tmu_fem.evolution.interface import NORM_TERMS, Evolution, Size
from tmu_fem.evolution.lifts import STIFFNESS
from tmu_fem.evolution.system import System
from tmu_fem.runtime.checks import EPS, TINY, Array

SLOW_PHASE, SLOW_OF_TOP = 0.1, 1e-5  # ωT and ω/√top: a mode below both is as good as rigid
AT_REST = 100  # times the rounding of u0: what a solve may make of it
EQUILIBRIUM = 1e-7  # of u0: what a static solve of the user's leaves out of balance
UNSEEN = 1e-10  # of a rigid motion: the deformation that the rounding of its load may cause
CANCELLED = 1e-7  # of the lifts' norm: √ε, since their products with the modes cancel


class Sampled(NamedTuple):
    """An evolution's `state` at the `times` of a quadrature rule."""

    evolution: Evolution
    times: Array
    weights: Array
    state: Array


def size_of(system: System, windows: Iterable[Sampled]) -> Size:
    """Measure a solution on consecutive windows. Collective."""
    rigid_below = min(SLOW_PHASE / system.T, SLOW_OF_TOP * np.sqrt(system.matrices.top))
    may_hold = bool(system.extra or system.damping.skew)  # a mode that K does not
    rigid_below *= not may_hold
    whole, lifted, slowest = np.zeros(2), np.zeros(2), np.inf
    changing, moving = _Variances(system), _Variances(system)
    for evolution, times, weights, state in windows:
        signals = evolution.lifts.at(times)
        whole += evolution.squares(times, state) @ weights
        changing.add(evolution, weights, state, signals)
        flexible = evolution.omega > rigid_below
        moving.add(evolution, weights, state * flexible, signals)
        slowest = min(slowest, evolution.omega[flexible].min(initial=np.inf))
        driven = evolution.terms(0 * state, signals * (np.arange(signals.shape[2]) > 0))
        lifted += np.array([driven[0] + driven[1], driven[2]]) @ weights

    strain, kinetic, displacement = moving.squares.tolist()
    # In these two cases no mode shows a drift, so the mean velocity stands for it.
    if may_hold:
        displacement = min(displacement, kinetic * system.T**2)
    elif system.drivers:
        displacement = min(displacement, strain / slowest**2 if slowest < np.inf else np.inf)
    else:
        kinetic += moving.steady_kinetic
    change = changing.squares
    change = np.sqrt([change[0] + change[1] + changing.steady_kinetic, change[2]])
    rounded = UNSEEN * change
    rounded[0] += AT_REST * EPS * np.sqrt(system.matrices.top) * change[1]  # a drift's strains
    return Size(
        norm=np.sqrt(whole),
        change=change,
        motion=np.sqrt([strain + kinetic, displacement]),
        stillness=_stillness(system) + rounded + CANCELLED * np.sqrt(np.abs(lifted)),
    )


def _stillness(system: System) -> Array:
    """Return the norms up to which a motion is only the error of the data."""
    stillness, matrices = AT_REST * system.noise, system.matrices
    is_driven = system.drivers or (system.extra and system.extra.takes_time)
    if not is_driven and all(term.forcing.is_constant for term in system.loads):
        inertia = float(matrices.dot(system.u0, matrices.full_M @ system.u0))
        stillness += EQUILIBRIUM * np.sqrt(system.T * np.abs([system.initial_strain, inertia]))
    return stillness


class _Variances:
    """The integrals of the `NORM_TERMS` of u less its mean over time, window by window."""

    def __init__(self, system: System) -> None:
        self._system, self._duration = system, 0.0
        self._means = np.zeros((2, system.u0.size))  # of u − u0 and of its velocity
        self.squares = np.zeros(len(NORM_TERMS))
        self.steady_kinetic = 0.0  # of the mean velocity

    def add(self, evolution: Evolution, weights: Array, state: Array, signals: Array) -> None:
        length = weights.sum()
        signals = signals * (np.arange(signals.shape[2]) > 0)  # the first lift is u0
        means = [(weights @ x / max(length, TINY))[:, None] for x in (state, signals)]
        self.squares += np.maximum(
            evolution.terms(state - means[0], signals - means[1]) @ weights, 0
        )
        self.steady_kinetic += length * max(evolution.terms(*means)[1, 0], 0.0)
        if evolution.span == (0.0, self._system.T):
            return

        # Welford's update, for the differences between the windows' means.
        matrices, before = self._system.matrices, self._duration
        self._duration += length
        steps = evolution.vectors(means[0][:, 0], means[1][:, 0]) - self._means
        self._means += steps * length / self._duration
        for k, (_, matrix, order) in enumerate(NORM_TERMS):
            A = matrices.full_K if matrix == STIFFNESS else matrices.full_M
            square = float(matrices.dot(steps[order], A @ steps[order]))
            self.squares[k] += max(square, 0.0) * before * length / self._duration
