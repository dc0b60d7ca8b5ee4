"""The exact propagator on an interval with constant speed.

The quantity u_t − d c u_x travels in the direction d = ±1, and gathers f on its way. A fixed end
reflects it with the sign −1, and a free end with +1. So follow it back, leg by leg, to t = 0.
"""

from typing import NamedTuple

import numpy as np

from tmu_fem.problem.description import WaveProblem
from tmu_fem.runtime.checks import Array
from tmu_fem.runtime.guard import guarded
from tmu_fem.spacetime.cylinder.domain import Cylinder, check_points, check_within
from tmu_fem.spacetime.cylinder.medium import constant_speed
from tmu_fem.spacetime.line_data import LineData, NotOnCharacteristics
from tmu_fem.volterra import legendre
from tmu_fem.volterra.panels import POINTS, Panels, locate

MAX_REFLECTIONS = 10_000
_CHUNK = 2**13  # points at once: fewer pay for the calls, and more outgrow the cache
_RECTANGLES = 100_000


class Characteristics:
    """Duhamel's formula for the PDE itself: V only supplies the interval and its conditions.

    A point costs in proportion to its reflections, and to the panels of the sources that it meets.
    """

    @guarded
    def __init__(self, problem: WaveProblem) -> None:
        cylinder = Cylinder(problem)
        if other := _beyond_the_plain_wave(problem):
            raise NotOnCharacteristics(f"characteristics take no {other}; use a ModalPropagator")
        if cylinder.dim != 1 or constant_speed(problem.c) is None:
            raise NotOnCharacteristics("characteristics need an interval and a constant c")
        if cylinder.speed * problem.T > MAX_REFLECTIONS * cylinder.area:
            raise NotOnCharacteristics(f"T is past the limit of {MAX_REFLECTIONS:,} reflections")
        data = LineData(cylinder)  # not kept, since its communicator would keep the mesh
        self._c, self._ends, self._T = data.c, data.ends, problem.T
        self._velocity, self._slope = data.velocity, data.slope
        self._kicks, self._points = data.kicks, data.points
        self._products = [_Product(*pair) for pair in data.products]

    def __call__(self, x: Array, t: Array) -> tuple[Array, Array]:
        """Return u_t (n,) and ∇u (n, 1) at points x (n, 1) and times t (n,)."""
        x, t = check_points(x, t, 1, self._T)
        check_within("x", x, self._ends[0].x, self._ends[1].x)
        waves = np.empty((2, t.size))
        for start in range(0, t.size, _CHUNK):
            i = slice(start, start + _CHUNK)
            waves[:, i] = [self._wave(x[i, 0], t[i], direction) for direction in (1, -1)]
        return (waves[0] + waves[1]) / 2, (waves[1] - waves[0])[:, None] / (2 * self._c)

    def _wave(self, x: Array, t: Array, direction: int) -> Array:
        """Return u_t − direction × c u_x."""
        total, index, sign = np.zeros(t.size), np.arange(t.size), 1.0
        while index.size:
            end, speed = self._ends[direction < 0], direction * self._c
            left = np.minimum(t - (x - end.x) / speed, t)  # when it left that end
            leg = _Leg(x - speed * t, speed, np.maximum(left, 0.0), t)
            gain, first = self._gathered(leg), left <= 0
            if (foot := leg.foot[first]).size:
                gain[first] -= speed * self._slope(foot)
                if self._velocity.series.any():  # most motions start from rest
                    gain[first] += self._velocity(foot)
            t = left[~first]
            gain[~first] += sum(signal(t) for signal in end.signals)
            total[index] += sign * gain
            index, x = index[~first], np.full(t.size, end.x)
            sign, direction = sign * end.sign, -direction
        return total

    def _gathered(self, leg: "_Leg") -> Array:
        gain = sum((product.along(leg) for product in self._products), np.zeros(leg.stop.size))
        for shape, time, weight in self._kicks:
            hit = (leg.start <= time) & (time < leg.stop)
            gain[hit] += weight * shape(leg.foot[hit] + leg.speed * time)
        for position, signal in self._points:
            passes = (position - leg.foot) / leg.speed
            hit = (leg.start <= passes) & (passes < leg.stop)
            gain[hit] += signal(passes[hit])
        return gain


def _beyond_the_plain_wave(problem: WaveProblem) -> str | None:
    """Name a part of the problem that ü − c²u_xx = f lacks."""
    parts = {
        "vector-valued V": problem.V.value_shape != (),
        "stiffness form": problem.stiffness is not None,
        "mass form": problem.mass is not None,
        "damping": bool(problem.damping),
        "extra term": problem.extra is not None,
    }
    return next((name for name, present in parts.items() if present), None)


class _Leg(NamedTuple):
    """The paths x = foot + speed × t, for start < t < stop."""

    foot: Array
    speed: float
    start: Array
    stop: Array


class _Product:
    """The load Σₖ shapes[k](x) signals[k](t)."""

    def __init__(self, shapes: list[Panels], signals: list[Panels]) -> None:
        self._x, self._t = shapes[0].edges, signals[0].edges
        self._terms = [(_powers(a), _powers(b)) for a, b in zip(shapes, signals, strict=True)]
        self._alive = [
            np.any([part.series.any(axis=0) for part in parts], axis=0)
            for parts in (shapes, signals)
        ]
        # Beyond degree 23 the product of two resolved series is below round-off.
        exact = max(len(a) + len(b) for a, b in self._terms) // 2
        self._rule = legendre.gauss(min(exact, 12))
        self._table = None  # several terms are summed once, to a polynomial on each rectangle
        if len(shapes) > 3 and self._x.size * self._t.size <= _RECTANGLES:
            a, b = (
                [legendre.padded(term[side], POINTS) for term in self._terms] for side in (0, 1)
            )
            self._table = np.einsum("kmi,knj->ijmn", a, b, optimize=True).copy()

    def along(self, leg: _Leg) -> Array:
        """Integrate in time, piece by piece: each lies in one panel of x and in one of t."""
        total, index = np.zeros(leg.stop.size), np.arange(leg.stop.size)
        foot, speed, now, stop = leg
        i, j, step = locate(self._x, foot + speed * now), locate(self._t, now), int(np.sign(speed))
        ahead = np.array([-np.inf, *self._x[1:-1], np.inf])[int(step > 0) :]
        later = np.append(self._t[1:-1], np.inf)
        while index.size:
            leaves_x, leaves_t = (ahead[i] - foot) / speed, later[j]
            then = np.maximum(np.minimum(np.minimum(leaves_x, leaves_t), stop), now)
            k = np.flatnonzero(self._alive[0][i] & self._alive[1][j] & (then > now))
            length = (then - now)[k]
            u = _local(self._x, i[k], (foot + speed * now)[k], speed * length, self._rule)
            v = _local(self._t, j[k], now[k], length, self._rule)
            total[index[k]] += length * (self._rule.weights @ self._values(i[k], u, j[k], v))
            i, j = i + step * (leaves_x <= then), j + (leaves_t <= then)
            index, foot, now, stop, i, j = (z[then < stop] for z in (index, foot, then, stop, i, j))
        return total

    def _values(self, i: Array, u: Array, j: Array, v: Array) -> Array:
        if self._table is None:
            return np.sum([_horner(a, i, u) * _horner(b, j, v) for a, b in self._terms], axis=0)
        powers = np.ones((2, POINTS, *u.T.shape))
        powers[:, 1] = u.T, v.T
        for n in range(2, POINTS):
            np.multiply(powers[:, n - 1], powers[:, 1], out=powers[:, n])
        left, right = powers.transpose(0, 2, 1, 3)
        return np.einsum("kmq,kmq->qk", left, self._table[i, j] @ right)


def _local(edges: Array, panel: Array, start: Array, length: Array, rule: legendre.Rule) -> Array:
    """Return the Gauss points of pieces, in their panels' coordinates."""
    width = edges[panel + 1] - edges[panel]
    return (2 * (start - edges[panel]) + length) / width - 1 + np.outer(rule.points, length / width)


def _powers(panels: Panels) -> Array:
    """Return the coefficients of powers, which are the quickest to sum."""
    size = len(panels.series)
    columns = [legendre.padded(np.polynomial.legendre.leg2poly(row), size) for row in np.eye(size)]
    return np.transpose(columns) @ panels.series


def _horner(powers: Array, panel: Array, x: Array) -> Array:
    coefficients = powers.take(panel, axis=1)
    total = np.zeros_like(x) + coefficients[-1]
    for row in coefficients[-2::-1]:
        total *= x
        total += row
    return total
