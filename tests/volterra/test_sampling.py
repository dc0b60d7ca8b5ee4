"""Loads as polynomial panels: singular, rough and short ones."""

import math

import numpy as np
import pytest

from tmu_fem import AccuracyWarning, Piecewise, Ricker
from tmu_fem.volterra.forcing import Sampler
from tmu_fem.volterra.sampling import bisection


def integral(f, t0=0.0, T=1.0):
    panels = Sampler(t0, T).forcing(f).regular
    return panels.series[0] @ np.diff(panels.edges)


@pytest.mark.parametrize("power", [0.25, 0.5, 0.9, 0.99])
@pytest.mark.parametrize("c", [0.0, 0.4, 0.5, -1.0, 2.0])
def test_singularities_are_integrated_past_double_precision(power, c):
    if c == 2.0:  # at T a load counts by its first moment
        panels = Sampler(-1.0, 2.0).forcing(lambda t: (2 - t) ** (-power - 0.4)).regular
        h, (mean, slope) = np.diff(panels.edges), panels.series[:2]
        moment = h @ (mean * (2 - panels.edges[1:] + h / 2) - slope * h / 6)
        assert moment == pytest.approx(3 ** (1.6 - power) / (1.6 - power), rel=1e-11)
    else:
        exact = ((c + 1) ** (1 - power) + (2 - c) ** (1 - power)) / (1 - power)
        assert integral(lambda t: abs(t - c) ** -power, -1.0, 2.0) == pytest.approx(
            exact, rel=1e-11
        )


@pytest.mark.parametrize(
    ("f", "exact", "rtol"),
    [
        (math.sin, 1 - math.cos(1), 1e-15),
        (lambda t: 2.0, 2, 1e-15),
        (lambda t: t * np.max([t, 1 - t]), 0.375, 1e-15),
        (lambda t: (np.exp(t) - 1) ** -0.5, 2 * math.atan(math.sqrt(math.e - 1)), 1e-10),
        (lambda t: 1 / np.sqrt(1 - (t - 1) ** 2), math.pi / 2, 1e-10),
        (lambda t: np.full(len(t), 3.0), 3, 1e-15),
        (lambda t: abs(t - 0.3), 0.29, 1e-15),
        (lambda t: 0 if t <= 0.3 else (t - 0.3) ** -0.7, 0.7**0.3 / 0.3, 1e-13),
        (lambda t: math.log(abs(t - 0.4)), 0.4 * math.log(0.4) + 0.6 * math.log(0.6) - 1, 1e-14),
        (lambda t: t * abs(t * t - 0.5) ** -0.5, math.sqrt(2), 1e-11),
        (lambda t: abs(t + 10 - 10.4) ** -0.5, 2 * (0.4**0.5 + 0.6**0.5), 1e-11),
        (lambda t: np.sign(np.sin(1000 * t)) + 2, 3 - 0.318 * np.pi, 1e-13),
        (lambda t: np.cos(2e4 * t), math.sin(2e4) / 2e4, 1e-9),
        (lambda t: np.sin(np.float32(t)), 1 - math.cos(1), 1e-7),
        (Ricker(1e5, 0.37) + 1, 1, 1e-14),
    ],
)
def test_rough_callables_are_resolved_unaided(f, exact, rtol):
    assert integral(f) == pytest.approx(exact, rel=rtol, abs=0)


def test_no_pulse_of_a_2000th_is_stepped_over():
    for a in np.append(np.random.default_rng(0).uniform(0, 0.9995, 40), [0, 0.5, 0.9995]):
        pulse = integral(lambda t, a=a: 2000.0 * ((t > a) & (t < a + 1 / 2000)))
        assert pulse == pytest.approx(1, rel=1e-11)


def test_load_is_only_evaluated_strictly_inside_the_interval():
    seen = []
    integral(lambda t: seen.append(t) or (t - 1) ** -0.5 + (t > 1.5) + (2 - t) ** -0.5, 1.0, 2.0)
    times = np.concatenate(seen)
    assert times.min() > 1 and times.max() < 2


def test_times_far_from_zero_keep_their_accuracy():
    value = integral(lambda t: np.sin(t - 1e9) + (t > 1e9 + 3.25), 1e9, 1e9 + 10)
    assert value == pytest.approx(7.75 - math.cos(10), rel=1e-13)


def test_a_load_too_rough_for_the_limit_is_reported(monkeypatch):
    monkeypatch.setattr(bisection, "MAX_PANELS", 2000)
    with pytest.warns(AccuracyWarning, match="resolved only to about"):
        integral(lambda t: np.sin(1 / t))
    with pytest.raises(ValueError, match="too rough"):
        integral(lambda t: np.cos(1e9 * t))


def test_coarsening_keeps_the_function():
    panels = Sampler(0, 2).function(Ricker(5, 0.3) + Piecewise(lambda t: t > 1.3, []), "g").panels
    coarse, t = panels.compact(), np.linspace(0, 2, 1002)
    assert coarse.edges.size < panels.edges.size / 4
    assert coarse(t) == pytest.approx(Ricker(5, 0.3)(t) + (t > 1.3), abs=1e-12)
