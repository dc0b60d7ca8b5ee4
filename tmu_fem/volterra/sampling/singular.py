"""Jumps and singularities: find them to the last bit, and integrate past double precision.

No sample gets closer to a singular point c than the spacing of the floats, yet |t − 0.4|^−0.9
has 2% of its integral there. So the integrals over the shells 2^−k−1 < |t − c| < 2^−k, which
are sums of geometric sequences, are extrapolated to c. On the last panel, the tip, the function
is taken for a power of |t − c| with that integral, and replaced by a polynomial with its moments.
"""

from typing import NamedTuple

import numpy as np

from tmu_fem.runtime.checks import TINY, Array
from tmu_fem.volterra import legendre
from tmu_fem.volterra.panels import POINTS, Panels, between, locate, merge
from tmu_fem.volterra.sampling.bisection import Integrand, Resolved

SHELLS, FEWEST_SHELLS = 24, 8  # to extrapolate from: the far ones are free of rounded times
DECAY_SHELLS = 12  # the innermost, where the strongest power shows
WYNN_ORDER = 6  # removes three geometric sequences; more would only amplify noise
DIVERGENT = 0.999  # a ratio of neighbouring shells that noise cannot tell from 1
FASTEST_DECAY = 2.0**-8  # a smoother function has nothing on the tip, whatever its power
CLUSTER = 64  # in widths: unresolved panels that are closer have one cause
ZOOMS, ZOOM_STEPS = 4, 32  # each keeps 3 steps, which leads from a few panels to one ulp
_INFINITE = 1e300  # stands in for a value that is not finite, and can be subtracted


class Tip(NamedTuple):
    """What stands for a function on the panel that touches its singular point."""

    series: Array  # the polynomial with the same effect
    hidden: float  # ∫ |z|², less what the polynomial gives
    misfit: float  # the extrapolation's weighted error


def find_breaks(integrand: Integrand, resolved: Resolved, known: Array) -> Array:
    """Return one time for each cluster of unresolved panels that is not at a known break."""
    k = np.flatnonzero(resolved.at_floor)
    a, b = resolved.panels.edges[k], resolved.panels.edges[k + 1]
    reach = CLUSTER * (b - a)
    cluster = np.cumsum(a - np.append(-np.inf, b)[:-1] > reach)
    at_known = np.searchsorted(known, a - reach) < np.searchsorted(known, b + reach, side="right")
    order = np.lexsort((-resolved.misfit[k], cluster))
    worst = order[np.diff(cluster[order], prepend=0) > 0]
    worst = worst[~np.isin(cluster[worst], cluster[at_known])]
    if not worst.size:
        return np.empty(0)

    a, b, column = a[worst], b[worst], np.arange(worst.size)
    a, b = a - (b - a), b + (b - a)
    at_zero = (a <= 0) & (b >= 0)
    for _ in range(ZOOMS):  # zoom in tenfold on the steepest step
        t = a + (b - a) * np.linspace(0, 1, ZOOM_STEPS + 1)[:, None]
        values = integrand.f(t.ravel()).reshape(t.shape)
        values[~np.isfinite(values)] = _INFINITE
        i = np.abs(np.diff(values, axis=0)).argmax(axis=0)
        a, b = t[np.maximum(i - 1, 0), column], t[np.minimum(i + 2, ZOOM_STEPS), column]
    # A point that is not finite is the singular one. Otherwise the smaller value is at the break.
    left, right = np.abs(values[i, column]), np.abs(values[i + 1, column])
    i += np.where(np.maximum(left, right) == _INFINITE, right > left, right < left)
    return np.where(at_zero, 0.0, t[i, column])


def tip(integrand: Integrand, panels: Panels, c: float, room: float) -> Tip | None:
    """Extrapolate to the point c from the side where the next break is at c + `room`.

    Returns None if there is no room for enough shells.
    """
    if room < 0:
        panels, c, at_end = panels.reflected(), -c, c == integrand.T
    else:
        at_end = False
    width = panels.edges[locate(panels.edges, c) + 1] - c
    radii = 2.0 ** (np.ceil(np.log2(width)) + np.arange(SHELLS + 1))
    radii = radii[radii <= abs(room) / 2]
    if radii.size < FEWEST_SHELLS:
        return None

    edges = merge([c + radii, between(panels.edges, c, c + radii[-1])])
    shell = np.searchsorted(c + radii, edges[:-1], side="right")  # 0 is the gap before the first
    rule = legendre.gauss(POINTS)
    f = rule.to_values @ legendre.padded(panels.on(edges), POINTS)
    distance = edges[:-1] - c + np.diff(edges) * (rule.points[:, None] + 1) / 2

    def shells(values: Array) -> Array:
        return np.bincount(shell, rule.weights @ values * np.diff(edges))

    # A load at T meets test functions that vanish there: its first moment is what counts, and
    # by Hardy's inequality z is square-integrable if the distance times the load is.
    tested = at_end and not integrand.square
    effect = distance * f if tested else f
    squared = integrand.square or tested
    decay = _decay(shells(effect**2 if squared else np.abs(effect)))
    if decay > DIVERGENT:
        raise ValueError(_refusal(integrand, c if room > 0 else -c))

    integral, error = _remainder(shells(effect))
    power = -float(np.log2(max(decay, FASTEST_DECAY)))  # of the distance, in the shells' integrals
    if integrand.square:
        series, hidden = _square_tip((power - 1) / 2)
    else:
        series, hidden = _end_tip((power - 1) / 2) if tested else _load_tip(power)
    scale = integral / width**2 if tested else integral / width
    hidden *= (scale if integrand.square else scale * width) ** 2 * width
    length = integrand.T - integrand.t0
    series = scale * series * np.sign(room) ** np.arange(POINTS)
    return Tip(series, hidden, error / (length**2 if tested else length))


def _power(b: float, size: int) -> Array:
    """Return the series of (1 − sᵇ)(b + 1) / b on 0 < s < 1. Its mean is 1, also as b → 0."""
    n = np.arange(1, size)
    return np.append(1.0, -(2 * n + 1) * np.cumprod(np.append(1.0, b - n[:-1]) / (b + n + 1)))


def _square_tip(b: float) -> tuple[Array, float]:
    """Return the projection of (b + 1)sᵇ, and the mean square that it omits."""
    series = np.append(1.0, -b * _power(b, POINTS)[1:])
    return series, (b + 1) ** 2 / (2 * b + 1) - float(legendre.mean_square(series))


def _end_tip(b: float) -> tuple[Array, float]:
    """The same for the load −z' at T, where z is `_power`: its z has z's moments, and z(1) = 0."""
    z = _power(b, POINTS)
    z = np.append(z, -z.sum())
    series = -2 * (legendre.differentiation(POINTS + 1) @ z)[:-1]
    return series, 2 * (b + 1) / (2 * b + 1) - float(legendre.mean_square(z))


def _load_tip(b: float) -> tuple[Array, float]:
    """The same for the load (sᵇ)'. Here z = sᵇ is the smoother, so less than nothing is omitted."""
    series = np.append(1.0, (1 - b) * _power(b - 1, POINTS)[1:])
    z = np.polynomial.legendre.legint(series, lbnd=-1) / 2
    return series, 1 / (2 * b + 1) - float(legendre.mean_square(z))


def _decay(shells: Array) -> float:
    """Return the typical ratio of a shell's integral to that of the next one out."""
    inner = shells[1 : DECAY_SHELLS + 1]
    return float(np.median(inner[:-1] / np.maximum(inner[1:], TINY)))


def _remainder(shells: Array) -> tuple[float, float]:
    """Return the integral inside the innermost shell and its error, by Wynn's ε-algorithm."""
    column = -np.cumsum(shells)[::-1]  # the sums from outside, less everything that is known
    previous = np.zeros(column.size + 1)
    best, error = 0.0, float(np.abs(shells[:3]).sum())
    for order in range(1, WYNN_ORDER + 1):
        with np.errstate(all="ignore"):
            previous, column = column, previous[1:-1] + 1 / np.diff(column)
            steps = np.abs(np.diff(column))
        spread = np.nan_to_num(steps[:-1] + steps[1:], nan=np.inf)
        if order % 2 == 0 and spread.size and spread.min() < error:
            best, error = float(column[spread.argmin() + 1]), float(spread.min())
    return best, error


def _refusal(integrand: Integrand, c: float) -> str:
    if integrand.square:
        return f"{integrand.name} is not square-integrable near t = {c:.10g}"
    cause = "grows like (T - t)^(-3/2) or faster" if c == integrand.T else "is not integrable"
    return (
        f"{integrand.name} {cause} near t = {c:.10g}, so it is outside the dual space; "
        "give a principal value or a finite part as WeakDerivative(g)"
    )
