"""Find the load q = −g(t, u, u') on one window, as a polynomial, by Newton's method.

The unknowns are q's values at the Gauss points, and u is the exact answer to f + q. So the defect
q + g is all that is wrong, and it is measured between those points too.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dgesv

from tmu_fem.ode.extra.linear import Linear
from tmu_fem.ode.extra.term import Term
from tmu_fem.runtime.checks import EPS, TINY, Array

_MAX_ITERATIONS = 10
_FREE_ITERATIONS = 3  # in which the residual may grow
_RESIDUAL_WEIGHT = 100  # a residual adds up over the windows; between the points a defect cancels
_LEBESGUE = 8  # interpolation may enlarge a change at the Gauss points so much
_NOISE_MARGIN = 4 * _LEBESGUE  # times the rounding of g: a defect that no window removes
_NUDGE, _LEAST_NUDGE = 1e-7, 1e-11  # for g's slopes: of the change in a window, and of the value
_DECAY_TIMES = 4  # for which a damped oscillator remembers a defect


class Window(NamedTuple):
    """An attempt at a window. It is good if `excess` is at most 1."""

    excess: float  # the defect over what is allowed; if good, only what is due to the width
    load: Array  # q at the Gauss points
    states: Array  # t, u and u' at all points
    values: Array  # g there
    size: float  # of z = u' + iωu
    defect: float
    rounding: float  # of g, from that of its arguments too
    is_flat: bool  # g is constant, as in a gap
    jacobian: Array  # of q + g by q
    free_end: Array
    end_from_load: Array

    def finished(self, shift: float) -> tuple[Array, Array]:
        """Return q and the last state, if the small constant `shift` is added to f."""
        load = self.load + dgesv(self.jacobian, np.full(self.load.size, shift))[2]
        return load, self.free_end + self.end_from_load @ load


class Collocation:
    """Solves windows, so that the defect changes z by at most `accuracy` times its size."""

    def __init__(self, term: Term, linear: Linear, accuracy: float) -> None:
        self._term, self._linear, self._accuracy = term, linear, accuracy
        self._identity = np.eye(linear.size)
        # g is called once in an iteration: at all points, and with t, u and u' nudged in turn.
        n, count = linear.size, linear.points.size
        self._columns = np.append(np.arange(count), np.tile(np.arange(n), 3))
        self._nudged = np.hstack([np.zeros((3, count)), np.repeat(np.eye(3), n, axis=1)])

    def solve(self, a: float, b: float, state: Array, guess: float, least_size: float) -> Window:
        """Iterate on (a, b) from a constant load, until that succeeds or is seen to fail."""
        linear, width = self._linear, b - a
        n, count = linear.size, linear.points.size
        free, response = linear.window(a, width, state)
        states = np.empty((3, count))
        inside = math.nextafter(a, b), math.nextafter(b, a)
        states[0] = np.minimum(np.maximum(a + width * linear.points, inside[0]), inside[1])
        tick = math.ulp(max(abs(a), abs(b))) * (states[0, n - 1] < inside[1])
        free_u, free_du = np.abs(free).max(axis=1).tolist()
        load, jacobian, before = np.full(n, guess), self._identity, math.inf

        for iteration in range(1, _MAX_ITERATIONS + 1):
            motion = free + response @ load
            states[1:] = motion[:, :-1]
            _, top_u, top_du = states.max(axis=1).tolist()
            _, low_u, low_du = states.min(axis=1).tolist()
            u, du = max(top_u, -low_u), max(top_du, -low_du)
            nudge_u = _NUDGE * (top_u - low_u) + _LEAST_NUDGE * u + TINY
            nudge_du = _NUDGE * (top_du - low_du) + _LEAST_NUDGE * du + TINY
            nudges = np.array([[tick], [nudge_u], [nudge_du]])
            values = self._term(states.take(self._columns, axis=1) + self._nudged * nudges)
            changes = values[count:].reshape(3, n) - values[:n]
            values = values[:count]
            defects = linear.interpolation @ load + values
            sizes = np.abs(defects)
            residual, defect = float(sizes[:n].max()), float(sizes.max())
            speed = min(du, max(abs(state[1]), abs(motion[1, -1])))  # less a weak load's spike
            size = max(linear.omega * u, float(speed), least_size)
            if not math.isfinite(defect + size):
                excess = defect = rounding = math.inf
                break

            by_t, by_u, by_du = np.abs(changes).sum(axis=1).tolist()
            if not math.isfinite(by_t + by_u + by_du):  # nudged out of g's domain
                changes[:], by_t, by_u, by_du = 0.0, 0.0, 0.0, 0.0
            g_u, g_du = by_u / (n * nudge_u), by_du / (n * nudge_du)
            rounding = by_t / n + self._term.precision * float(np.abs(values).max())
            rounding += EPS * (g_u * max(u, free_u) + g_du * max(du, free_du))
            damping = linear.damping + (changes[2].min() / nudge_du if by_du else 0.0)
            allowed = self._accuracy * size / _reach(width, linear.omega + g_u**0.5, damping)
            noise = _NOISE_MARGIN * rounding
            unsolved = residual / (allowed / _RESIDUAL_WEIGHT + noise + TINY)
            excess = max(defect / (allowed + noise + TINY), unsolved)
            slopes = changes[1:, :, None] / nudges[1:, None] * response[:, :n]
            jacobian = self._identity + slopes[0] + slopes[1]
            misfit = defect - _LEBESGUE * residual  # what more iterations would not remove
            if excess <= 1:
                excess = max(misfit - noise, 0.0) / (allowed + noise + TINY)
                break
            too_long = misfit > max(allowed + noise, defect / 2)
            diverges = iteration > _FREE_ITERATIONS and residual >= before
            if too_long or diverges or iteration == _MAX_ITERATIONS:
                break
            load, before = load - dgesv(jacobian, defects[:n])[2], residual
        is_flat = bool(values.max() == values.min())
        if excess <= 1 and is_flat and self._grazes(states[:, n:], values[0]):
            excess = math.inf
        ends = free[:, -1], response[:, -1]
        return Window(
            excess, load, states, values, size, defect, rounding, is_flat, jacobian, *ends
        )

    def _grazes(self, states: Array, value: float) -> bool:
        """Does g leave its constant value where u turns between two states, as at a stop?"""
        t, u, du = states
        k = np.flatnonzero(du[:-1] * du[1:] < 0)
        wait = (t[k + 1] - t[k]) * du[k] / (du[k] - du[k + 1])
        turns = np.array([t[k] + wait, u[k] + wait * du[k] / 2, du[k]])
        return bool(k.size and (self._term(turns) != value).any())


def _reach(width: float, frequency: float, damping: float) -> float:
    """Return about how far a load of size 1 on a window can move z."""
    memory = _DECAY_TIMES + frequency * width
    return memory / damping if damping * width > memory else width
