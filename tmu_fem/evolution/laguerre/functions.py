"""The functions φₖ(t) = (−1)ᵏ e^(−st) Lₖ(2st), and tapered sums of them on a window of time.

A frequency ω at the time t is carried by the terms near k = t(s² + ω²)/(2s). So a sum that is
tapered off at N terms is a low-pass filter, whose band narrows as time goes on.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import erfc

from tmu_fem.runtime.checks import Array
from tmu_fem.volterra import legendre

POINTS, RADIANS = 24, 12  # on a panel: a polynomial through them holds φₖ to 1e-13
RESCALE = 16  # steps of the recurrence, within which nothing overflows
TAPER = 1.3  # its length over √(N ln(1/ε)): a shorter one blurs times, a longer one frequencies
WIDEST_BAND = 2  # times s: the frequency that a window's last stage holds until its end
STAGE_GROWTH, LEAST_STAGE = 0.08, 12  # from one tapered sum to the next, relative and in terms
MARGIN_SHARE, MARGIN_RADIANS, LONGEST_MARGIN = 0.5, 40, 3  # how far past its end a sum sees
SPREAD = 4  # random sums that a time enters: with fewer, two loud ones may meet in all of theirs
SAME_LENGTH = 1e-11  # of a window: what rounding makes of equal ones
PROBE_RATIO, PROBES = 1.12, 48  # of early times, finer than a stage's band; and evenly spread


def functions(s: float, times: Array, count: int) -> Array:
    """Return φₖ with shape (count, times). The factor e^(−st) is kept apart, lest it underflow."""
    x, values = 2 * s * times, np.empty((count, times.size))
    previous, current, logs = np.zeros(x.size), np.ones(x.size), -x / 2
    for k in range(count):
        if k % RESCALE == 0:
            size = np.maximum(np.abs(previous), np.abs(current))
            previous, current, logs = previous / size, current / size, logs + np.log(size)
            factors = np.exp(logs)
        np.multiply(current, factors, out=values[k])
        previous, current = current, ((x - (2 * k + 1)) * current - k * previous) / (k + 1)
    return values


def integrals(s: float, values: Array) -> Array:
    """Return the integrals from 0 of the `functions` that have these values."""
    result, before = np.empty(values.shape), np.ones(values.shape[1])
    for row, own in zip(result, values, strict=True):  # by rows, which stay in the cache
        before -= own
        np.divide(before, s, out=row)
        before -= own
    return result


class Probes(NamedTuple):
    """The times at which sums are compared. They crowd at the start, and end with the window."""

    times: Array
    weights: Array
    factors: Array  # of x(0), v₀, v₁, … in x and in ẋ, with shape (2, 1 + terms, times)


class Kernel:
    """The φₖ on a window (0, `length`), for sums Σ taperₖ vₖ 2φₖ(t) that are good to `eps`.

    The series is the velocity's. Integrating it hides the ends of the taper, which differentiating
    would bring out.

    Attributes:
        stages: the numbers of terms at which a sum may end.
        edges: panels that resolve every φₖ. The first `inside` cover the window.
        times, weights: their Gauss rules, with shape (panels, POINTS).
        values: φₖ there, with shape (terms, panels × POINTS).
        integrals: theirs from 0, within the window.
    """

    def __init__(self, s: float, length: float, eps: float) -> None:
        self.s, self.length, self.eps, self._digits = s, length, eps, np.log(1 / eps)
        radians = s * length
        stages = [self._holding(radians / 2)]
        while stages[-1] < self._holding(radians * (1 + WIDEST_BAND**2) / 2) or len(stages) < 6:
            stages.append(stages[-1] + max(LEAST_STAGE, int(STAGE_GROWTH * stages[-1])))
        self.stages, count = stages, stages[-1]

        # The phase of φₖ is at most 2√(2skt).
        self.inside = int(np.ceil(2 * np.sqrt(2 * radians * count) / RADIANS))
        margin = min(MARGIN_SHARE + MARGIN_RADIANS / radians, LONGEST_MARGIN)
        panels = int(np.ceil(self.inside * np.sqrt(1 + margin)))
        self.edges = length * (np.arange(panels + 1) / self.inside) ** 2
        rule, widths = legendre.gauss(POINTS), np.diff(self.edges)[:, None]
        self.times = self.edges[:-1, None] + widths * (rule.points + 1) / 2
        self.weights = widths * rule.weights
        self.values = functions(s, self.times.ravel(), count)
        self.integrals = integrals(s, self.values[:, : self.inside * POINTS])

        early = np.log(1 / (s * count)), np.log(length / PROBES / (PROBE_RATIO - 1))
        crowded = np.exp(np.arange(min(early[0], early[1] - 5), early[1], np.log(PROBE_RATIO)))
        even = np.linspace(0, length, PROBES + 1)
        times = np.append(crowded, even[even > crowded[-1]])
        values, factors = functions(s, times, count), np.zeros((2, 1 + count, times.size))
        factors[0, 0], factors[0, 1:], factors[1, 1:] = 1.0, 2 * integrals(s, values), 2 * values
        self.probes = Probes(times, np.diff(times, prepend=0), factors)

        within = np.polynomial.legendre.legint(np.eye(POINTS), lbnd=-1) / 2
        self._antiderivatives = legendre.basis(rule.points, POINTS + 1).T @ within

    def factors(self, count: int) -> Array:
        """Return the probes' `factors` in a tapered sum of `count` terms."""
        return self.probes.factors[:, : count + 1] * np.append(1.0, self.taper(count))[:, None]

    @cached_property
    def at_end(self) -> Array:
        """Each stage's factors of the terms in ẋ at the window's end: (stages, terms)."""
        tapers = [np.pad(self.taper(count), (0, self.stages[-1] - count)) for count in self.stages]
        return np.array(tapers) * self.probes.factors[1, 1:, -1]

    def snapshots(self, count: int, sums: int) -> Array:
        """Return the `factors` of s x and of ẋ all over the window, as so many random `sums`.

        Each time enters a few of them with random signs, so on average they keep every L² norm.
        """
        roots, generator = np.sqrt(self.weights[: self.inside]).ravel(), np.random.default_rng(0)
        shape, starts = (2, roots.size, SPREAD), SPREAD * np.arange(roots.size + 1)
        signed = generator.choice([-1.0, 1.0], shape) * roots[:, None] / np.sqrt(SPREAD)
        of_x, of_rate = (
            sparse.csr_array((entries.ravel(), places.ravel(), starts), (roots.size, sums))
            for entries, places in zip(signed, generator.integers(sums, size=shape), strict=True)
        )
        terms = self.s * (self.integrals[:count] @ of_x)
        terms += self.values[:count, : roots.size] @ of_rate
        return np.vstack([self.s * of_x.sum(axis=0), 2 * self.taper(count)[:, None] * terms])

    def integral(self, values: Array) -> Array:
        """Return the integrals from 0 of functions (points, functions) at the window's points."""
        rule, widths = legendre.gauss(POINTS), np.diff(self.edges[: self.inside + 1])[:, None, None]
        series = rule.to_series @ values.reshape(self.inside, POINTS, -1) * widths
        before = np.cumsum(series[:, :1], axis=0) - series[:, :1]
        return (before + self._antiderivatives @ series).reshape(values.shape)

    def taper(self, count: int) -> Array:
        """Return the weights of a sum of `count` terms. They fall smoothly from 1 to 0."""
        length = min(TAPER * np.sqrt(count * self._digits), count)
        return erfc(np.sqrt(self._digits) * (2 * (np.arange(count) - count) / length + 1)) / 2

    def band(self, count: int) -> float:
        """Return the frequency in the middle of the taper, at the end of the window."""
        return float(np.sqrt(2 * self.s * self.taper(count).sum() / self.length - self.s**2))

    def _holding(self, terms: float) -> int:
        """Return the length of a sum whose taper leaves so many `terms` whole."""
        half = TAPER * np.sqrt(self._digits) / 2
        return int((half + np.sqrt(half**2 + terms)) ** 2) + 1


class Kernels:
    """Keeps the last `Kernel`, for windows and solves that are alike."""

    def __init__(self) -> None:
        self._last: Kernel | None = None

    def get(self, s: float, length: float, eps: float) -> Kernel:
        last = self._last
        if last and (last.s, last.eps) == (s, eps) and abs(last.length / length - 1) <= SAME_LENGTH:
            return last
        del last
        self._last = None  # free it first
        self._last = Kernel(s, length, eps)
        return self._last

    def trim(self, most: float) -> None:
        """Forget the kernel if it has more than so many bytes."""
        if self._last and self._last.values.nbytes + self._last.integrals.nbytes > most:
            self._last = None
