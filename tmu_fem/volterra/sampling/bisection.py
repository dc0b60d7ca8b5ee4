"""Resolve a function into polynomial panels by bisection, between given breaks."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tmu_fem.loads.callables import ArrayFunction
from tmu_fem.runtime.checks import Array
from tmu_fem.volterra import legendre
from tmu_fem.volterra.panels import POINTS, Panels, chopped, subdivide

FIRST_PANELS = 256  # their samples are at most 1/2690 of the interval apart
MAX_PANELS = 2**21
RTOL = 1e-13  # for the last two coefficients; the interpolant itself is closer
NEGLIGIBLE = 1e-4 * RTOL  # of the function's norm: many such panels still add up to round-off
CHOP = 2e-15  # of the function's size: a smaller coefficient is the rounding of the fit
FLOOR_ULPS = 512  # the narrowest panel: its outermost Gauss points stay clear of its ends
FLOOR_SHARE = 1e-60  # of the interval: the same beside 0, where the floats never run out
SLOPE_ULPS = FLOOR_ULPS // 2  # a panel between two breaks that is this narrow shows no slope
PROBE = 2.0**-44  # of the width, from either end: a jump that is closer does not count
PROBE_WEIGHT = 0.1  # an interpolant is about ten times worse at the ends than inside
STEPS_ASIDE = (1, 16, 256)  # in ulps, off a singular point, for formulas that round t
STALLED = 1 / 16  # of the parent's error: a smooth function gains far more by a bisection
NOISE_MARGIN = 8  # how far one estimate of the same noise may exceed another
MOST_ROUNDING = 1e-2  # of the spread: more is a jump, and not the rounding of the times
HARMLESS_ROUNDING = 1e-11  # of the peak: accepted without waiting for the error to stall
MOST_NOISE = 1e-4  # of the peak: leaves room for a formula in single precision
SLIVERS = 4096  # to a panel: so narrow that whatever is not noise looks smooth
SLIVER_START = 0.381966  # the golden section, where no user puts a kink
CROWD, SCOUTS = 2**12, 64  # from so many panels to split, so many are tried at the finest width
_BATCH = 2**12  # panels fitted at once: small enough for the cache

_PROBES = np.array([-1.0, 1.0]) * (1 - 2 * PROBE)  # on [−1, 1]
_PLACES = np.append(legendre.gauss(POINTS).points, _PROBES)
_TO_VALUES = legendre.basis(_PLACES, POINTS).T  # from a series to those places
_TO_SLOPES = _TO_VALUES @ legendre.differentiation(POINTS)


class InfiniteLoad(ValueError):
    """A function is not finite on a stretch of times, the farthest from 0 being `time`."""

    time = np.inf


@dataclass(frozen=True)
class Integrand:
    """A function to resolve on (t0, T), and the norm in which its error counts.

    With `square` that is L². Otherwise the function is a load, whose error counts by its
    integral, and the less the closer it is to T.
    """

    f: ArrayFunction
    t0: float
    T: float
    square: bool
    name: str
    grain: float = 0.0  # the spacing of the times that the function can tell apart
    first_panels: int = FIRST_PANELS  # fewer do if no narrow feature can hide between the breaks

    def ulp(self, a: Array, b: Array) -> Array:
        return np.maximum(np.spacing(np.maximum(np.abs(a), np.abs(b))), self.grain)

    def floor(self, a: Array, b: Array) -> Array:
        """Return the width below which the samples of a panel would run together."""
        return np.maximum(FLOOR_ULPS * self.ulp(a, b), FLOOR_SHARE * (self.T - self.t0))

    def weight(self, a: Array, b: Array) -> Array:
        """Return what an error of 1 on the panel (a, b) adds to the norm."""
        share = (b - a) / (self.T - self.t0)
        if self.square:
            return np.sqrt(share)
        return share * np.sqrt((self.T - a) / (self.T - self.t0))


class Resolved(NamedTuple):
    """Panels, with the weighted error of each that could not be resolved."""

    panels: Panels
    misfit: Array
    at_floor: Array  # the panels that are unresolved and too narrow to split
    size: float  # the function's norm, in the units of `misfit`
    noise: float = 0.0  # the mean error of the panels that were accepted as noise


class _Fit(NamedTuple):
    series: Array
    error: Array
    peak: Array
    spread: Array


def bisect(integrand: Integrand, breaks: Array) -> Resolved:
    """Split panels until each is resolved, down to the function's own noise, or too narrow."""
    length = integrand.T - integrand.t0
    widths = np.diff(breaks)
    wanted = np.ceil(integrand.first_panels * widths / length)
    parts = np.minimum(wanted, widths // integrand.floor(breaks[:-1], breaks[1:]))
    edges = subdivide(breaks, np.maximum(parts, 1).astype(int))
    a, b = edges[:-1], edges[1:]
    before = np.full(a.size, np.inf)
    budget, total, noise, done = MAX_PANELS, 0.0, 0.0, []
    while a.size:
        fit = _fit(integrand, a, b)
        if integrand.square:
            shares = legendre.mean_square(fit.series) * (b - a) / length
            size = float(np.sqrt(total + shares.sum()))
        else:
            shares = np.sqrt(legendre.mean_square(fit.series)) * (b - a) / length
            shares *= (integrand.T - a) / length
            size = total + float(shares.sum())
        if not np.isfinite(size):
            where = a[np.argmax(fit.peak)]
            raise ValueError(f"{integrand.name} overflows double precision near t = {where:.6g}")

        scale = np.maximum(fit.peak, size)
        misfit = fit.error * integrand.weight(a, b)
        good = (fit.error <= RTOL * scale) | (misfit <= NEGLIGIBLE * size)
        noisy = ~good & _is_noise(integrand, a, b, fit, ~good & (fit.error > STALLED * before))
        noise += float(fit.error[noisy] @ (b - a)[noisy]) / length
        good |= noisy
        at_floor = ~good & (b - a < 2 * integrand.floor(a, b))
        split = ~good & ~at_floor
        if CROWD <= split.sum() <= budget:
            split[split] = ~_is_hopeless(integrand, a[split], b[split], fit.error[split], budget)
        budget -= int(split.sum())
        if budget < 0:
            split[:] = False

        keep = ~split
        total += float(shares[keep].sum())
        series = legendre.padded(chopped(fit.series[:, keep], CHOP * scale[keep]), POINTS)
        done.append((a[keep], series, np.where(good, 0.0, misfit)[keep], at_floor[keep]))
        a, b, before = a[split], b[split], np.tile(fit.error[split], 2)
        middle = a + (b - a) / 2
        a, b = np.append(a, middle), np.append(middle, b)

    starts, series, misfit, at_floor = (np.concatenate(x, axis=-1) for x in zip(*done, strict=True))
    order = np.argsort(starts)
    panels = Panels(np.append(starts[order], integrand.T), chopped(series, 0.0)[:, order])
    return Resolved(panels, misfit[order], at_floor[order], size, noise)


def sample_times(a: Array, b: Array) -> Array:
    """Return the Gauss points of each panel, then one probe just inside either end.

    The probes expose a jump between the outermost Gauss point and the end.
    """
    x = np.append((legendre.gauss(POINTS).points + 1) / 2, [PROBE, 1 - PROBE])
    return np.clip(a + (b - a) * x[:, None], np.nextafter(a, b), np.nextafter(b, a))


def interpolate(values: Array) -> tuple[Array, Array]:
    """Return the series through values at `sample_times`, and an estimate of its error."""
    series = legendre.fit(values[:POINTS])
    ends = _TO_VALUES[POINTS:] @ series
    misses = np.abs(ends - values[POINTS:]).max(axis=0)
    return series, np.abs(series[-2:]).sum(axis=0) + PROBE_WEIGHT * misses


def _fit(integrand: Integrand, a: Array, b: Array) -> _Fit:
    if a.size > _BATCH:
        starts = range(0, a.size, _BATCH)
        parts = [_fit(integrand, a[i : i + _BATCH], b[i : i + _BATCH]) for i in starts]
        return _Fit(*(np.concatenate(x, axis=-1) for x in zip(*parts, strict=True)))
    t = sample_times(a, b)
    values = _finite_values(integrand, t, a, b)
    inner = values[:POINTS]
    high, low = inner.max(axis=0), inner.min(axis=0)

    # The times were rounded. Move the values back to where they belong, to first order.
    ulps = (b - a) / integrand.ulp(a, b)
    slopes = _TO_SLOPES @ legendre.fit(inner)
    values -= slopes * (2 * (t - a) / (b - a) - 1 - _PLACES[:, None]) * (ulps > SLOPE_ULPS)

    series, error = interpolate(values)
    series[1:, ulps <= SLOPE_ULPS] = 0.0
    return _Fit(series, error, np.maximum(high, -low), high - low)


def _finite_values(integrand: Integrand, t: Array, a: Array, b: Array) -> Array:
    """Evaluate, stepping off any singular point that a sample happens to hit."""
    values = integrand.f(t.ravel()).reshape(t.shape)
    for ulps in STEPS_ASIDE:
        if np.isfinite(values).all():
            return values
        row, k = np.nonzero(~np.isfinite(values))
        step = np.minimum(ulps * integrand.ulp(a[k], b[k]), (b[k] - a[k]) / 4)
        values[row, k] = integrand.f(t[row, k] + np.copysign(step, (a + b)[k] / 2 - t[row, k]))
    bad = ~np.isfinite(values)
    if bad.any():
        first = np.argmin(t[bad])
        kind = "NaN" if np.isnan(values[bad][first]) else "infinite"
        error = InfiniteLoad(
            f"{integrand.name} is {kind} at t = {t[bad][first]:.6g}; it must be finite"
        )
        error.time = float(np.abs(t[bad]).max())
        raise error
    return values


def _is_hopeless(integrand: Integrand, a: Array, b: Array, error: Array, budget: int) -> Array:
    """Tell which panels all the `budget` would not improve, as for billions of periods."""
    k = np.linspace(0, a.size - 1, SCOUTS).astype(int)
    finest = np.maximum((b - a)[k] * a.size / (2 * budget), integrand.floor(a[k], b[k]))
    start = a[k] + SLIVER_START * (b - a)[k]
    stalls = _fit(integrand, start, start + finest).error > STALLED * error[k]
    if np.count_nonzero(~stalls) > SCOUTS // 8:
        return np.zeros(a.size, bool)
    return error <= NOISE_MARGIN * error[k][stalls].max()


def _is_noise(integrand: Integrand, a: Array, b: Array, fit: _Fit, stalled: Array) -> Array:
    """Tell which panels are as good as the function's own rounding allows."""
    rounding = np.minimum(NOISE_MARGIN * integrand.ulp(a, b) / (b - a), MOST_ROUNDING) * fit.spread
    harmless = rounding <= HARMLESS_ROUNDING * fit.peak
    noise = (fit.error <= rounding) & (stalled | harmless)

    # Noise is as large on a sliver of the panel. A fast oscillation or a kink is not.
    sliver = np.maximum((b - a) / SLIVERS, integrand.floor(a, b))
    could_be_noise = stalled & ~noise & (fit.error <= MOST_NOISE * fit.peak)
    has_room = NOISE_MARGIN * sliver < b - a
    k = np.flatnonzero(could_be_noise & has_room)
    if k.size:
        start = a[k] + SLIVER_START * (b - a)[k]
        noise[k] = fit.error[k] <= NOISE_MARGIN * _fit(integrand, start, start + sliver[k]).error
    return noise
