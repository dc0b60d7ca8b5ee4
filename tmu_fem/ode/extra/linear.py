"""The linear oscillator on one window, exactly: small matrices from its data to u and u'."""

from functools import lru_cache

import numpy as np
from numpy.polynomial import chebyshev
from numpy.polynomial.legendre import legint

from tmu_fem.runtime.checks import Array
from tmu_fem.volterra import legendre
from tmu_fem.volterra.duhamel import Duhamel
from tmu_fem.volterra.forcing import Forcing
from tmu_fem.volterra.panels import POINTS, Panels
from tmu_fem.volterra.sampling.bisection import PROBE

CHECKS = 48  # equally spaced points of a window, at which the collocation is checked
_MILD, _TERMS = 16.0, 48  # up to this (ω + c)h, so many Legendre terms give u'' to round-off
_NO_SPRING = 1e-9  # an ωh that changes nothing, and lets Duhamel's state hold u
_KEPT_WIDTHS = 512


class Linear:
    """u'' + cu' + ω²u = f on windows that lie within one panel of the load.

    The state is (u, p). For a load with a part WeakDerivative(w), p is u' − w, and otherwise u'.

    Attributes:
        points: on (0, 1); first the `size` Gauss points, and then those for checking.
        interpolation: from values at the Gauss points to those at all points.
    """

    def __init__(self, omega: float, damping: float, forcing: Forcing) -> None:
        self.omega, self.damping = omega, damping
        self._regular = None if forcing.regular is None else _Values(forcing.regular)
        self._weak = None if forcing.weak is None else _Values(forcing.weak)
        parts = (part for part in (forcing.regular, forcing.weak) if part is not None)
        self.size = max([POINTS, *(len(part.series) for part in parts)])
        self._rule = rule = legendre.gauss(self.size)
        self.points = np.append((rule.points + 1) / 2, np.linspace(PROBE, 1 - PROBE, CHECKS))
        self.interpolation = legendre.basis(2 * self.points - 1, self.size).T @ rule.to_series
        self._times = np.append(self.points, 1.0)
        self._basis = legendre.basis(2 * self._times - 1, _TERMS).T
        self._integral = legint(np.eye(_TERMS), lbnd=-1, scl=0.5)[:_TERMS]
        self._matrices = lru_cache(_KEPT_WIDTHS)(self._scaled)

    def window(self, t: float, width: float, state: Array) -> tuple[Array, Array]:
        """Return the motion without the further term, and the matrix of its answer to a load.

        Both have the rows u and u' at `points`, and then the state at the end. The matrix takes a
        load's values at the Gauss points.
        """
        from_state, from_load = self._matrices(width)
        offsets = width * self.points[: self.size]
        free = from_state @ state
        if self._regular is not None:
            free += from_load @ self._regular(t, offsets)
        if self._weak is not None:  # the answer to w' is the derivative of the answer to w
            w = self._weak(t, offsets)
            u, du = from_load @ w
            free[0] += du
            free[1] -= self.damping * du + self.omega**2 * u
            free[1, :-1] += self.interpolation @ w
        return free, from_load

    def _scaled(self, width: float) -> tuple[Array, Array]:
        omega, c = self.omega * width, self.damping * width
        unit = self._by_series(omega, c) if omega + c <= _MILD else self._by_kernel(omega, c)
        unit[1] /= width
        return unit[..., :2] * [1.0, width], unit[..., 2:] @ self._rule.to_series * width**2

    def _by_series(self, omega: float, c: float) -> Array:
        """Return u and u' on (0, 1) for u0 = 1, for v0 = 1, and for each Legendre load."""
        integral, shape = self._integral, (_TERMS, 2 + self.size)
        u, du = np.zeros(shape), np.zeros(shape)
        u[0, 0] = du[0, 1] = 1.0
        u[:, 1] = integral[:, 0]
        operator = np.eye(_TERMS) + c * integral + omega**2 * integral @ integral
        gain = integral @ np.linalg.solve(operator, np.eye(*shape, 2) - c * du - omega**2 * u)
        return self._basis @ np.array([u + integral @ gain, du + gain])

    def _by_kernel(self, omega: float, c: float) -> Array:
        """Return the same for a window of many periods, or of many decay times."""
        omega, ones = max(omega, _NO_SPRING), np.ones(2 + self.size)
        loads = [Forcing(Panels(np.array([0.0, 1.0]), row[:, None])) for row in np.eye(self.size)]
        initial = np.append([1j * omega, 1.0], np.zeros(self.size))
        weights = np.eye(self.size, ones.size, 2)
        times, order = np.unique(self._times, return_inverse=True)
        z = Duhamel(omega * ones, loads, weights, 0.0, initial, c * ones)(times)[order]
        return np.array([z.imag / omega, z.real])


class _Values:
    """Panels as Chebyshev series, which take the fewest NumPy calls to sum at a few points."""

    def __init__(self, panels: Panels) -> None:
        size = len(panels.series)
        rule = legendre.gauss(size)
        change = np.linalg.solve(chebyshev.chebvander(rule.points, size - 1), rule.to_values)
        self._edges, self._series = panels.edges, (np.triu(change) @ panels.series).T
        self._orders = np.arange(size)

    def __call__(self, t: float, offsets: Array) -> Array:
        k = self._edges.searchsorted(t, side="right") - 1
        a, b = self._edges[k : k + 2]
        angles = np.arccos(np.minimum((offsets + (t - a)) * (2 / (b - a)) - 1, 1.0))
        return np.cos(angles[:, None] * self._orders) @ self._series[k]
