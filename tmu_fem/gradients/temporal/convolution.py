"""Any function f(p) of d/dt, as multiplications at some complex p: a convolution quadrature.

On equal panels, Galerkin's d/dt is the same block on each, and one below it. A damped Fourier
transform over the panels, and the eigenvectors of what that leaves, make it diagonal (Lubich and
Ostermann's method for Runge–Kutta schemes). Unlike a plain transform, it asks nothing of a function
at the two ends of time.
"""

import math

import numpy as np

from tmu_fem.gradients.temporal.band import Band
from tmu_fem.gradients.temporal.timeline import Timeline, end_values, projected, upwind
from tmu_fem.runtime.checks import Array

TERMS, LEAST_PANELS = 8, 8  # more terms, or fewer panels, make the eigenvectors ill-conditioned
SLACK = 1.3  # of a panel's length: most of a wave lies well below the band's cutoff
ALIASING = 1e-3  # of the tolerance: what comes round again, of which p² makes more
MOST_GAIN = 1e7  # of round-off, by undoing the damping; beyond it, time is padded


class Convolution:
    """∫ λ f(d/dt) u dt = Re Σ `tests`(λ) f(`p`) `trials`(u), for functions on a timeline."""

    def __init__(self, timeline: Timeline, band: Band) -> None:
        # The error is the product of two rests of a wave, each (radians / 4)ⁿ / n!.
        radians = 4 * SLACK * (math.factorial(TERMS) * np.sqrt(band.eps)) ** (1 / TERMS)
        panels = max(int(np.ceil(band.cutoff * timeline.end / radians)), LEAST_PANELS)
        self._timeline, self._edges = timeline, np.linspace(0, timeline.end, panels + 1)
        digits = -np.log(ALIASING * band.eps)
        self._period = period = int(np.ceil(panels * max(digits / np.log(MOST_GAIN), 1.0)))
        self._damping = np.exp(-digits / period * np.arange(panels))[:, None, None]

        shifts = np.exp((-digits - 2j * np.pi * np.arange(period // 2 + 1)) / period)
        blocks = upwind(TERMS) - shifts[:, None, None] * np.outer(*end_values(TERMS))
        p, self._vectors = np.linalg.eig(blocks)
        self.p = p.ravel() / self._edges[1]

    def trials(self, rows: Array) -> Array:
        """Return (p, n) for functions (all rows, n)."""
        sums = np.fft.rfft(self._series(rows) * self._damping, self._period, axis=0)
        return np.linalg.solve(self._vectors, sums).reshape(self.p.size, -1)

    def tests(self, rows: Array) -> Array:
        """Likewise."""
        sums = np.fft.rfft(self._series(rows) / self._damping, self._period, axis=0).conj()
        sums[1 : (self._period + 1) // 2] *= 2  # for the conjugates
        return (self._vectors.mT @ sums).reshape(self.p.size, -1) * self._edges[1] / self._period

    def in_time(self, values: Array) -> tuple[Array, Array]:
        """Undo `trials`. Return the coefficients (m, n) of m functions, and all rows of those."""
        timeline, panels = self._timeline, self._edges.size - 1
        sums = self._vectors @ values.reshape(len(self._vectors), TERMS, -1)
        series = np.fft.irfft(sums, self._period, axis=0)[:panels] / self._damping
        count = panels * TERMS
        basis = np.eye(count).reshape(panels, TERMS, count) * end_values(TERMS)[1][:, None]
        return series.reshape(count, -1), timeline.rows(
            projected(self._edges, basis, timeline.nodes)[1]
        )

    def _series(self, rows: Array) -> Array:
        """Return the coefficients of each panel's polynomials with the mean square 1."""
        timeline = self._timeline
        series = projected(timeline.nodes, timeline.series(rows), self._edges, TERMS)[1]
        return series / end_values(TERMS)[1][:, None]
