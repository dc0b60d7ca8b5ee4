"""The response spectrum of a ground motion."""

from dataclasses import dataclass
from itertools import groupby
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tmu_fem.loads import Load, Samples
from tmu_fem.runtime import checks
from tmu_fem.runtime.checks import Array
from tmu_fem.volterra.duhamel import Duhamel
from tmu_fem.volterra.forcing import Forcing, Sampler, open_terms
from tmu_fem.volterra.panels import Panels, merge

MOST_POINTS = 10_000  # to a period, which miss a peak by 5e-8
EXTREME = 1e50  # a period or a damping ratio beyond it, or a period below its inverse, may overflow
SLACK = 1e-6  # of a part: rounding must not split a step of just a tenth of the period
WATCHED = 2  # periods at either end of a longer step; a damped period is longer than one
TIMES_AT_ONCE, STATES_AT_ONCE = 2**16, 2**20  # these bound the memory


@dataclass(frozen=True, eq=False)
class ResponseSpectrum:
    """Peaks by period, in the units of the record and of its times."""

    periods: Array
    sd: Array  # max |u|, relative to the ground
    psv: Array  # ω sd
    psa: Array  # ω² sd
    sa: Array  # max |u'' + a|, the absolute acceleration


def response_spectrum(
    record: Load, periods: ArrayLike, damping: float = 0.05, *, points_per_period: int = 10
) -> ResponseSpectrum:
    """Return the peaks of u'' + 2ζωu' + ω²u = −a(t), from rest, for ω = 2π/period.

    The motion is exact for a record that is linear between its samples. Peaks are taken from its
    first sample to its last: at the samples, and between them only as `points_per_period` asks.

    Args:
        record: the ground's acceleration a, as `Samples`, or a multiple or a sum of such.
        periods: of any shape and order. Period 0 is rigid: its `psa` and `sa` are max |a|.
        damping: the ratio ζ to critical damping, 0 or more.
        points_per_period: a step is split evenly until a period has so many points. n of them may
            miss 1 − cos(π/n) of an oscillation's peak: 5% for the customary 10, 0.05% for 100.
    """
    samples = _sample_times(record)
    periods, ratio = checks.measures("periods", periods), checks.non_negative("damping", damping)
    points = checks.count("points_per_period", points_per_period, MOST_POINTS)
    if (periods < 0).any():
        raise ValueError(f"periods must be >= 0, got {periods.min()}")
    if (extreme := (periods > EXTREME) | ((periods > 0) & (periods < 1 / EXTREME))).any():
        limits = f"from {1 / EXTREME:g} to {EXTREME:g}"
        raise ValueError(f"a period must be 0, or {limits}, got {periods[extreme][0]}")
    if ratio > EXTREME:
        raise ValueError(f"damping = {ratio:g} is past the limit of {EXTREME:g}")

    ground = _from_zero(record, samples)
    distinct, index = np.unique(periods, return_inverse=True)
    psa, sa = np.full((2, distinct.size), ground.bound())
    samples = merge([ground.edges])
    steps, elastic = np.diff(samples), np.flatnonzero(distinct).tolist()

    def watched_like(k: int) -> tuple[bytes, float]:
        parts = _parts(steps, _slowest(distinct[k], ratio), points)
        return parts.tobytes(), distinct[k] if parts.max() > 2 * WATCHED * points else 0.0

    for _, group in groupby(elastic, watched_like):
        k = list(group)
        psa[k], sa[k] = _peaks(Forcing(ground), samples, distinct[k], ratio, points)
    if not np.isfinite(psa + sa).all():
        raise ValueError("the response overflows double precision; rescale the record")
    psa, sa, radian = psa[index], sa[index], periods / (2 * np.pi)
    return ResponseSpectrum(periods, psa * radian**2, psa * radian, psa, sa)


def _sample_times(record: Load) -> Array:
    terms: list[Any] = [record]
    if isinstance(record, Load):
        terms = [term for _, term, _ in open_terms(record, 1.0, np.empty(0))]
    if not all(isinstance(term, Samples) for term in terms):
        raise ValueError(
            "record must be Samples(times, values), as read_samples gives, or a multiple or a sum "
            f"of such; got {record!r:.60}"
        )
    return merge(checks.increasing("times", term.times) for term in terms)


def _from_zero(record: Load, samples: Array) -> Panels:
    """Return the record as if it began at t = 0, where floats are dense enough for any period."""
    panels = Sampler(samples[0], samples[-1]).forcing(record, "the record").regular
    assert panels is not None
    return Panels(panels.edges - samples[0], panels.series)


def _slowest(period: float, ratio: float) -> float:
    """Return the period that peaks are watched by. Past critical damping, u creeps for longer."""
    return period * max(ratio, 1.0)


def _parts(steps: Array, period: float, points: int) -> Array:
    """Return into how many parts each step is split, as floats."""
    return np.maximum(np.ceil(steps * (points / period) - SLACK), 1.0)


def _watched(samples: Array, period: float, points: int) -> Array:
    """Return the times at which peaks are looked for.

    Within a step the motion is a line plus a decaying oscillation. Its envelope is convex, so in a
    step of many periods the peak is among the first or the last.
    """
    steps = np.diff(samples)
    parts = _parts(steps, period, points)
    counts = np.minimum(parts, 2 * WATCHED * points).astype(int)
    step = np.repeat(np.arange(steps.size), counts)
    rank = np.arange(step.size) - (np.cumsum(counts) - counts)[step]
    is_late = rank >= WATCHED * points
    times = samples[step + is_late] + (rank - is_late * counts[step]) * (steps / parts)[step]
    return merge([times, samples[-1:]])


def _peaks(forcing: Forcing, samples: Array, periods: Array, ratio: float, points: int) -> Array:
    """Return psa and sa for increasing periods that are all watched at the same times."""
    omega, peaks = 2 * np.pi / periods, np.zeros((2, periods.size))
    state = np.zeros(omega.size, complex)
    motion = Duhamel(omega, [forcing], np.ones((1, omega.size)), 0.0, state, 2 * ratio * omega)
    period = _slowest(periods[0], ratio)
    most_parts = min(_parts(np.diff(samples), period, points).max(), 2 * WATCHED * points)
    steps = max(int(TIMES_AT_ONCE / most_parts), 1)
    for i in range(0, samples.size - 1, steps):
        times = _watched(samples[i : i + steps + 1], period, points)
        size, state = max(STATES_AT_ONCE // times.size, 1), state.copy()
        for k in (slice(j, j + size) for j in range(0, omega.size, size)):
            z = motion[k].states(times, state[k])  # u' + iωu
            of_z = [np.abs(z.imag).max(axis=0), np.abs(z.imag + 2 * ratio * z.real).max(axis=0)]
            peaks[:, k], state[k] = np.maximum(peaks[:, k], of_z), z[-1]
    return peaks * omega
