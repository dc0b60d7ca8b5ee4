"""Sample a function once, to round-off, whatever it does."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tmu_fem.runtime import checks
from tmu_fem.runtime.checks import TINY, Array
from tmu_fem.volterra import legendre
from tmu_fem.volterra.panels import POINTS, Panels, between, merge
from tmu_fem.volterra.sampling.bisection import MAX_PANELS, InfiniteLoad, Integrand, bisect
from tmu_fem.volterra.sampling.singular import find_breaks, tip

NEAR_ZERO = 1e-7  # of the interval: within about √ε of 0, a formula may cancel to nothing
GRAIN = 4  # times the farthest time at which it did: the spacing that it can tell apart
SEARCHES = 2  # for breaks: a second finds those that a stronger neighbour hid
TIP_PANELS, TIP_WIDTHS = 4096, 2**16  # how far from a tip its noise reaches, at most
WARN_ABOVE = 1e-8  # a relative misfit that would show in the results
REFUSE_ABOVE = 1e-2  # one that would make them meaningless
NOISY = 1e-2  # of a function's variation: so much noise hides the motion that it causes
ROUNDING = 1e-11  # of its mean: less noise is that of any long formula for a constant


class Sampled(NamedTuple):
    """A function as panels."""

    panels: Panels
    breaks: Array  # announced and found, strictly inside the interval
    hidden: Array  # rows (time, part of ∫ |z|² that is too close to a singularity for panels)
    samples: Array = np.empty(0)  # the times of a record


def sample(integrand: Integrand, announced: Array) -> Sampled:
    """Resolve the function; raise or warn if that cannot be done."""
    t0, T = integrand.t0, integrand.T
    breaks = merge([np.array([t0, T]), between(announced, t0, T)])
    try:
        resolved = bisect(integrand, breaks)
    except InfiniteLoad as error:
        # Beside 0, a formula such as (exp(t) − 1)^−0.5 cancels long before the floats run out.
        if abs(error.time) > NEAR_ZERO * (T - t0):
            raise
        integrand = replace(integrand, grain=GRAIN * abs(error.time))
        breaks = merge([breaks, between(np.zeros(1), t0, T)])
        resolved = bisect(integrand, breaks)
    for _ in range(SEARCHES):
        found = find_breaks(integrand, resolved, breaks)
        if not found.size:
            break
        breaks = merge([breaks, found])
        resolved = bisect(integrand, breaks)

    panels, misfit, hidden = resolved.panels, resolved.misfit, []
    if resolved.at_floor.any():
        panels = Panels(panels.edges, legendre.padded(panels.series, POINTS))
    edges, position = panels.edges, np.searchsorted(panels.edges, breaks)
    for side, ends, others in ((0, breaks[:-1], breaks[1:]), (-1, breaks[1:], breaks[:-1])):
        touching = (position[1:] if side else position[:-1]) + side
        for i in np.flatnonzero(resolved.at_floor[touching]):
            k, c = touching[i], ends[i]
            if (result := tip(integrand, panels, c, others[i] - c)) is None:
                continue
            panels.series[:, k] = result.series
            width = edges[k + 1] - edges[k]
            hidden.append((edges[k] + width / 2, result.hidden))
            # The extrapolation also makes up for the noisy panels beside the tip.
            near = np.arange(max(k - TIP_PANELS, 0), min(k + TIP_PANELS, misfit.size))
            near = near[resolved.at_floor[near] & (np.abs(edges[near] - c) < TIP_WIDTHS * width)]
            misfit[near] = 0.0
            misfit[k] = result.misfit

    _report(integrand, panels, misfit / max(resolved.size, TINY))
    _report_noise(integrand, panels, resolved.noise)
    return Sampled(panels, breaks[1:-1], np.reshape(hidden, (-1, 2)))


def _report_noise(integrand: Integrand, panels: Panels, noise: float) -> None:
    """Warn of noise that is small beside a function's mean, but not beside what varies."""
    if not noise:
        return
    shares = np.diff(panels.edges) / (integrand.T - integrand.t0)
    mean = shares @ panels.series[0]
    squares = (panels.series[0] - mean) ** 2 + legendre.mean_square(panels.series, 1)
    variation = shares @ np.sqrt(squares)
    if noise > max(NOISY * variation, ROUNDING * abs(mean)):
        checks.warn(
            f"{integrand.name} varies by about {variation:.1e} around {mean:.6g}, but is resolved "
            f"only to {noise:.1e}: it is noisy, of single precision, or has too many periods up "
            f"to T = {integrand.T:.6g}"
        )


def _report(integrand: Integrand, panels: Panels, misfit: Array) -> None:
    error = np.linalg.norm(misfit) if integrand.square else misfit.sum()
    if error <= WARN_ABOVE:
        return
    message = (
        f"{integrand.name} is resolved only to about {error:.1e} of its size, the worst place "
        f"being t = {panels.edges[misfit.argmax()]:.10g}: it is too rough for double precision "
        f"or for the limit of {MAX_PANELS:,} panels, or has too many periods up to "
        f"T = {integrand.T:.6g}"
    )
    if error > REFUSE_ABOVE:
        raise ValueError(message)
    checks.warn(message)
