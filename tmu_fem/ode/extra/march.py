"""One pass from t0 to T: choose the windows, and say where and why they cannot go on.

A pass disturbs itself on purpose, by as much as the next, finer pass may err unseen. So the
difference of the two shows how the problem amplifies errors, even if their windows are the same.
"""

import math
from typing import NamedTuple

import numpy as np

from tmu_fem.ode.extra.linear import Linear
from tmu_fem.ode.extra.term import Term
from tmu_fem.ode.extra.window import Collocation, Window
from tmu_fem.runtime.checks import Array
from tmu_fem.volterra import legendre
from tmu_fem.volterra.forcing import Forcing
from tmu_fem.volterra.panels import Panels, between, merge

FINER = 100  # the ratio of the accuracies of two passes
MAX_WINDOWS = 500_000
_FEWEST_WINDOWS = 16
_WATCHFUL_WINDOWS = 4096  # at most so many are spent on looking for contact in every period
_ORDER, _SAFETY, _MOST_GROWTH = 14, 0.9, 4.0  # of the rule for the next width
_SHRINK = 0.5
_WIDTHS = 8  # to an octave: few, so that their matrices serve again
_FLOOR_ULPS, _NEAR_ZERO = 64, 1e-9  # the shortest window; beside 0, ulps of this share of T − t0
_HARMLESS = 1e-4  # of the largest z so far: what the defect of a shortest window may add
_HUGE = 1e130  # a larger z overflows in the squares of the norms
_SLIGHT = 1000  # times the shortest window
_REVIEW = 250  # windows between looks at the progress: far more than it takes to pass a jump
_STILL, _STILL_ANYWAY = 100, 1e-9  # of the accuracy, and of z: if u' varies less, it is stuck
_PATIENCE = 5000  # windows before a forecast is trusted
_DIES_OUT = 40  # c × the time in which ringing falls to round-off
_SAMPLES = 32  # states that are kept, to compare g at them


class Breakdown(ValueError):
    """The solution cannot be continued."""


class TooLong(ValueError):
    """The solution needs too many windows."""


class Path(NamedTuple):
    """The load −g along the solution, and a few of the states on the way."""

    load: Panels
    states: Array


class Oscillator(NamedTuple):
    """The problem. `breaks` run from t0 to T, and `start` is (u0, v0)."""

    term: Term
    omega: float
    damping: float
    forcing: Forcing
    breaks: Array
    start: Array


def march(problem: Oscillator, accuracy: float, bias: int) -> Path:
    """Make one pass. What rounding leaves open is pushed to the side `bias`, which is ±1."""
    forcing, (t, T) = problem.forcing, problem.breaks[[0, -1]].tolist()
    stops = merge([problem.breaks, *(between(edges, t, T) for edges in forcing.edges())])
    linear = Linear(problem.omega, problem.damping, forcing)
    collocation = Collocation(problem.term, linear, accuracy)
    widths, watch = _Widths(problem.omega, T - t), _Watch(problem.damping, stops, accuracy)
    kicks = np.zeros(stops.size)
    np.add.at(kicks, np.searchsorted(stops, forcing.impulses[:, 0]), forcing.impulses[:, 1])
    tips = np.zeros(stops.size, bool)  # panels that hide a part of a singularity
    tips[np.searchsorted(stops, forcing.hidden[:, 0], side="right") - 1] = True
    random = np.random.default_rng(0)

    state, guess = problem.start.copy(), 0.0
    peak = max(problem.omega * abs(state[0]), abs(state[1]))
    edges, loads, states = [t], [], []
    for stop, kick, is_tip in zip(stops[1:].tolist(), kicks, tips, strict=False):
        state[1] += kick
        while t < stop:
            end = widths.end(t, stop)
            window = collocation.solve(t, end, state, guess, math.sqrt(accuracy) * peak)
            width, doubt = end - t, window.rounding
            if not window.excess <= 1:
                if widths.shorten(t, width):
                    continue
                if not math.isfinite(window.defect) or 0 < _HARMLESS * peak < window.defect * width:
                    raise Breakdown(_cause(t, state, window))
                doubt += window.defect
            if is_tip:
                doubt += np.abs(window.load).max()
            shift = accuracy / FINER * window.size / width * random.uniform(-1, 1)
            shift += bias * doubt * (window.size > 0)
            load, state = window.finished(shift)
            t, guess = end, -window.values[-1]
            size = max(problem.omega * abs(state[0]), abs(state[1]))
            if peak or width > widths.slight(t):  # a start from rest is no scale for errors yet
                peak = max(peak, size)
            if not size < _HUGE:
                raise Breakdown(f"the solution blows up: it passes {_HUGE:g} by t = {t:.6g}")
            edges.append(t)
            loads.append(load)
            states.append(window.states[:, 0].copy())
            widths.lengthen(width, window, cut_short=t == stop)
            if len(states) % _REVIEW == 0:
                watch.review(states, window.size, widths.slight(t))
    kept = np.array(states[:: len(states) // _SAMPLES + 1]).T
    return Path(Panels(np.array(edges), legendre.fit(np.array(loads).T)), kept)


class _Widths:
    """Chooses the width of the next window."""

    def __init__(self, omega: float, length: float) -> None:
        self._length = length
        self._longest = length / _FEWEST_WINDOWS
        period = 2 * math.pi / omega if omega else math.inf
        self._watchful = min(max(period / 2, length / _WATCHFUL_WINDOWS), self._longest)
        self._width, self._just_failed = self._watchful, False

    def end(self, t: float, stop: float) -> float:
        mantissa, exponent = math.frexp(max(self._width, self._floor(t)))
        width = math.ldexp(round(mantissa * 2 * _WIDTHS) / (2 * _WIDTHS), exponent)
        if stop - t <= width:
            return stop
        return t + min(width, (stop - t) / 2)  # which leaves no sliver

    def shorten(self, t: float, width: float) -> bool:
        """Take note of a failure. Return False if no window is shorter."""
        self._width, self._just_failed = _SHRINK * width, True
        return self._width >= self._floor(t)

    def lengthen(self, width: float, window: Window, cut_short: bool) -> None:
        """Take note of a success."""
        growth = _SAFETY * window.excess ** (-1 / _ORDER) if window.excess else math.inf
        growth = min(max(growth, 1.0), 1.0 if self._just_failed else _MOST_GROWTH)
        # A constant g, as in a gap, gives no sign of a contact that a long window would step over.
        longest = self._watchful if window.is_flat else self._longest
        self._width = min(max(growth * width, self._width * cut_short), longest)
        self._just_failed = False

    def slight(self, t: float) -> float:
        """Return a width that is hardly above the shortest."""
        return _SLIGHT * self._floor(t)

    def _floor(self, t: float) -> float:
        return _FLOOR_ULPS * math.ulp(max(abs(t), _NEAR_ZERO * self._length))


class _Watch:
    """Ends a pass that is stuck, or is seen to need more than `MAX_WINDOWS`."""

    def __init__(self, damping: float, stops: Array, accuracy: float) -> None:
        if stops.size - 1 > MAX_WINDOWS:
            raise TooLong(
                f"the load has {stops.size - 1:,} samples or panels; with extra, the limit is "
                f"{MAX_WINDOWS:,}"
            )
        self._stops, self._still = stops, max(_STILL * accuracy, _STILL_ANYWAY)
        self._ringing = _DIES_OUT / damping if damping else math.inf

    def review(self, states: list[Array], size: float, slight: float) -> None:
        """Look at the last windows, given a state in each. A width below `slight` is no step."""
        t, u, du = np.array(states[-_REVIEW:]).T
        width, left = (t[-1] - t[0]) / _REVIEW, self._stops[-1] - t[-1]
        forced = between(self._stops, t[0], t[-1]).size / _REVIEW  # by the load's panels
        if forced > 1 / 2 and len(states) <= MAX_WINDOWS:
            return
        where = f"at t = {t[-1]:.6g}, where u = {u[-1]:.6g}"
        is_still = np.ptp(du) < self._still * size or width < slight
        if is_still and left > _PATIENCE * width:
            raise TooLong(
                f"the iteration cannot converge {where}: extra is noisy, or jumps to and fro, as "
                "dry friction does when it sticks. Smooth the jump: write tanh(du / v) with a "
                "small v for sign(du)"
            )
        ahead = (1 - forced) * min(left, self._ringing) / width if len(states) >= _PATIENCE else 0
        if len(states) + max(ahead, 0) > MAX_WINDOWS:
            raise TooLong(
                f"the iteration cannot reach T: {where}, extra needs windows of {width:.1e}, and "
                f"the limit is {MAX_WINDOWS:,} of them (are T and mu in the same units?)"
            )


def _cause(t: float, state: Array, window: Window) -> str:
    """Say why even the shortest window from t fails."""
    where = f"at t = {t:.6g}, where u = {state[0]:.6g} and du = {state[1]:.6g}"
    if np.isfinite(window.states).all() and np.isnan(window.values).any():
        return f"extra is NaN {where}; it must be finite"
    return f"the solution blows up, or extra is infinite, {where}"
