"""One pass from 0 to T in a fixed basis: solve u = S(f − b(u)) window by window.

S is Duhamel's formula, so it is exact for every mode. On a window, b is the polynomial through its
values at the Gauss points, and those are iterated, with Anderson's mixing. A window is shortened if
that is slow or the polynomial is poor, and the next is lengthened if both were easy.

Errors are relative to the motion so far, since what makes the motion grow makes them grow as well.
"""

from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from tmu_fem.evolution.interface import Norm
from tmu_fem.evolution.krylov.iteration.modes import Modes
from tmu_fem.evolution.krylov.iteration.probes import Window, mean_frequency, missed_impulse
from tmu_fem.evolution.krylov.iteration.residual import Residual
from tmu_fem.runtime.checks import EPS, TINY, Array
from tmu_fem.runtime.progress import Progress
from tmu_fem.volterra import legendre
from tmu_fem.volterra.panels import POINTS, locate

LONGEST, LONGEST_IF_TIMED = 1 / 3, 1 / 16  # of T: a pulse in t then seldom needs a probe
SHORTEST = 1e-13  # of T: the rounding of t
STAGGER = 0.9  # of the last pass's first window, so that the two share no edge and no error
MOST_ITERATIONS, EASY_ITERATIONS = 14, 10  # on a window; a kth of the second allows k times it
SLOW = 0.7  # of the change two iterations before: a window that leaves more is too long
DEPTH = 5  # of Anderson's mixing
SHRINK, CAUTION = 0.3, 0.9  # of a window: the least factor; and on the forecast of its width
ORDER = 12  # the power of the width in the polynomial's error: below POINTS, as it is not yet small
TAIL_EFFECT = 1 / POINTS  # of the width: how far a load of the last degrees moves a mode
LEAST_SHARE = 1e-2  # of the accuracy, which any window may have: it ends the search for a kink
LEAST_SIZE = 1e-3  # of the motion that a rejected window showed, which an earlier one is held to
ROUNDING = 100 * EPS  # of what the load does in a window; the rounding of the times comes on top
SURPRISE = 4  # times a window's known errors: a probe that shows more has found something
HUGE = 1e140  # a motion whose square is about to overflow
STUCK = 20  # shortest windows in a row: a kink takes a few
HOPELESS = (100, 1e7), (1000, 1e6)  # windows so far, and a forecast of all that then ends a pass


class Failure(Enum):
    DIVERGES = auto()  # on the shortest window
    CRAWLS = auto()  # so that it would need too many
    OVERFLOWS = auto()


class Aim(NamedTuple):
    """What a pass may leave, by `Norm`, at any one time."""

    accuracy: Array  # relative to the present motion, or to the largest so far if that is more
    least: Array  # what the latter starts from
    size: Array  # and where it stops: the size of the whole motion
    share: Array  # of the motion in what the modes hold
    noise: Array  # absolute
    probed_to: float | None = None  # the relative error to which each window is probed, if it is


class _Trial(NamedTuple):
    """An iteration on one window. `excess` is the polynomial's error over what is allowed."""

    series: Array
    state: Array
    end: Array
    vectors: Array
    size: Array
    iterations: int
    excess: float
    doubt: Array  # the errors that are known, and rounding


class _Check(NamedTuple):
    """What it takes to probe a window, and to judge the outcome."""

    window: Window
    size: Array  # that the accuracy is relative to
    doubt: Array


class Pass:
    """Making one marches, for as far as it can. All is collective.

    Attributes:
        edges: of the windows.
        series: (POINTS, windows, modes), of the modes' loads −b.
        iterations: on each window.
        failure: why it ended before T, if it did.
    """

    def __init__(
        self,
        modes: Modes,
        aim: Aim,
        earlier: "Pass | None",
        residual: Residual,
        most_windows: int,
        progress: Progress,
    ) -> None:
        self.modes, self._aim, self._size = modes, aim, np.minimum(aim.least, aim.size)
        self._checks: list[_Check] = []
        self._suspects: Array | None = None  # windows crowd into each contact that they find
        if earlier and aim.probed_to is not None:
            self._suspects = (earlier.edges[:-1] + earlier.edges[1:]) / 2
        self._T = T = modes.evolution.span[1]
        self.failure: Failure | None = None
        self.iterations: list[int] = []
        edges, parts, y = [0.0], [np.zeros((POINTS, modes.evolution.omega.size))], modes.at_start
        longest = T * (LONGEST_IF_TIMED if modes.extra.takes_time else LONGEST)
        width = STAGGER * earlier.edges[1] if earlier and earlier.iterations else longest
        trouble = 0.0  # the end of the last window that was rejected
        while (start := edges[-1]) < T and not self.failure:
            progress(f"{parts[0].shape[1]} modes, iterating at t = {start:.3g}")
            end = _end(start, width, T)
            times = np.array([start, *_points(start, end), end])
            trial = self._iterated(times, y, self._guess(earlier, times[1:-1], parts[-1]))
            can_shrink = end - start > SHORTEST * T
            if trial and trial.excess <= 1 and can_shrink and aim.probed_to is not None:
                has_missed = self._has_missed(self._check(times, y, trial), aim.probed_to)
                trial = None if has_missed else trial
            if trial is None or (trial.excess > 1 and can_shrink):
                width, trouble = (end - start) * (_factor(trial) if trial else SHRINK), end
                if trial:
                    self._size = np.maximum(self._size, LEAST_SIZE * trial.size)
                elif not can_shrink:
                    self.failure = Failure.DIVERGES
                continue
            edges.append(end)
            parts.append(trial.series)
            self.iterations.append(trial.iterations)
            self._checks.append(self._check(times, y, trial))
            self._size = np.maximum(self._size, np.minimum(trial.size, aim.size))
            residual.add(times, trial.state, trial.vectors, trial.size[Norm.ENERGY])
            y, width = trial.end, min((end - start) * _factor(trial), longest)
            if end < trouble:  # a kink may still be ahead
                width = min(width, end - start)
            if trial.size.max() > HUGE:
                self.failure = Failure.OVERFLOWS
            elif end < T:
                self.failure = _hopeless(edges, T, most_windows)
        self.edges: Array = np.array(edges)
        self.series: Array = np.stack(parts, axis=1)[:, 1:]

    def has_missed(self, tol: float) -> bool:
        """Tell whether b does anything between the Gauss points that matters at this tolerance."""
        return any(self._has_missed(check, tol) for check in self._checks)

    def _check(self, times: Array, start: Array, trial: _Trial) -> _Check:
        frequency = self.modes.evolution.comm.bcast(mean_frequency(trial.state))
        size = self._share(times[-1] - times[0]) * trial.size
        return _Check(Window(times, start, trial.series, frequency), size, trial.doubt)

    def _has_missed(self, check: _Check, tol: float) -> bool:
        if (impulse := missed_impulse(self.modes, check.window, self._suspects)) is None:
            return True
        allowed = np.minimum(self._aim.accuracy, tol) * check.size + SURPRISE * check.doubt
        effect = self._effect(impulse, np.ptp(check.window.times))
        return bool(self.modes.evolution.comm.bcast((effect > allowed).any()))

    def _guess(self, earlier: "Pass | None", times: Array, last: Array) -> Array:
        """Return the loads at the times: as in the pass before, or else as they ended."""
        if earlier is None or earlier.edges[-1] < times[-1]:
            return np.tile(last.sum(axis=0), (POINTS, 1))
        window = locate(earlier.edges, times)
        x = 2 * (times - earlier.edges[window]) / np.diff(earlier.edges)[window] - 1
        loads = legendre.evaluate(earlier.series[:, window], x[:, None])
        return self.modes.loads_from(earlier.modes, loads)

    def _iterated(self, times: Array, start: Array, loads: Array) -> _Trial | None:
        """Iterate from the guess `loads`. Return None if that does not converge quickly."""
        modes, rule, width = self.modes, legendre.gauss(POINTS), times[-1] - times[0]
        unforced, end = modes.unforced(times, start)
        signals = modes.evolution.lifts.at(times[1:-1])
        state = unforced + modes.response(times, rule.to_series @ loads)[0]
        mixer, changes = _Mixer(), []
        for iteration in range(1, MOST_ITERATIONS + 1):
            if (found := modes.loads(times[1:-1], state, signals)) is None:
                return None
            vectors, loads = found
            series = rule.to_series @ loads
            response, gain = modes.response(times, series)
            new = unforced + response
            size = np.maximum(self._size, self._aim.share * self._norms(new))
            rounding = (ROUNDING + EPS * times[-1] / width) * self._norms(response)
            rounding += self._aim.noise + TINY
            allowed = self._share(width) * self._aim.accuracy * size + rounding
            tail = self._effect(TAIL_EFFECT * width * np.abs(series[-2:]).sum(axis=0), width)
            step = self._norms(new - state)
            ratios = (step / allowed).max(), (tail / allowed).max(), size
            change, excess, size = modes.evolution.comm.bcast(ratios)
            if change <= 1 or change < excess > 1:  # done, or in vain
                doubt = step + tail + rounding
                return _Trial(series, new, end + gain, vectors, size, iteration, excess, doubt)
            changes.append(change * size[Norm.ENERGY])
            if not np.isfinite(change) or (iteration > 3 and changes[-1] > SLOW * changes[-3]):
                return None
            state = mixer(new, self._weighted(new - state))
        return None

    def _share(self, width: float) -> float:
        """Return a window's part of the accuracy."""
        return max(float(np.sqrt(width / self._T)), LEAST_SHARE)

    def _norms(self, state: Array) -> Array:
        """Return the largest of both norms' integrands over the times, as roots."""
        return np.sqrt(self.modes.evolution.modal_squares(state).sum(axis=2).max(axis=1))

    def _weighted(self, state: Array) -> Array:
        return np.append(self.modes.evolution.omega * state[0], state[1])

    def _effect(self, impulse: Array, width: float) -> Array:
        """Return about how far an impulse moves the modes within a window, by `Norm`."""
        displacement = impulse / np.maximum(self.modes.evolution.omega, 1 / width)
        return np.linalg.norm([impulse, displacement], axis=1)


class _Mixer:
    """Anderson's mixing: the combination of the last iterates whose defects cancel best."""

    def __init__(self) -> None:
        self._history: list[tuple[Array, Array]] = []

    def __call__(self, iterate: Array, defect: Array) -> Array:
        self._history = [*self._history[-DEPTH:], (iterate, defect)]
        iterates, defects = (np.diff(x, axis=0) for x in zip(*self._history, strict=True))
        if not len(defects):
            return iterate
        weights = np.linalg.lstsq(defects.T, defect, rcond=np.sqrt(EPS))[0]
        return iterate - np.tensordot(weights, iterates, 1)


def _hopeless(edges: list[float], T: float, most_windows: int) -> Failure | None:
    count, reached = len(edges), edges[-1]
    if count > STUCK and reached - edges[-STUCK] < 2 * STUCK * SHORTEST * T:
        return Failure.DIVERGES
    is_endless = any(count > n and count * T / reached > most for n, most in HOPELESS)
    return Failure.CRAWLS if is_endless or count > most_windows else None


def _points(start: float, end: float) -> Array:
    return start + (end - start) * (legendre.gauss(POINTS).points + 1) / 2


def _end(start: float, width: float, T: float) -> float:
    """Leave no sliver before T."""
    left = T - start
    return T if width >= left else start + min(width, left / 2)


def _factor(trial: _Trial) -> float:
    """Return the next width over this one."""
    most = max(EASY_ITERATIONS / trial.iterations, 1.0)
    return float(np.clip(CAUTION * max(trial.excess, TINY) ** (-1 / ORDER), SHRINK, most))
