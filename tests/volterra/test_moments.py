"""The kernel's moments against quadrature, without a mesh."""

import functools
import itertools

import numpy as np
import pytest
from numpy.polynomial import legendre

from tests.support.oracles import composite_gauss
from tmu_fem import Impulse, Samples, WeakDerivative
from tmu_fem.volterra.duhamel import Duhamel
from tmu_fem.volterra.forcing import Sampler


@functools.cache
def closed_form(a, b, kick, omega):
    """Return a rule on (a, b), and z at its points."""
    t, w = composite_gauss(np.unique(np.clip([*np.linspace(a, b, 30), kick], a, b)))
    s, ws = composite_gauss(np.linspace(0, 1, 30))
    z = t**2 * (np.exp(1j * omega * np.outer(t, 1 - s)) @ (s * ws))
    z += (3 + 1j) * np.exp(1j * omega * t) + 2 * (t > kick) * np.exp(1j * omega * (t - kick))
    return t, w, z


@pytest.mark.parametrize("degree", [1, 5, 20])
def test_moments_match_the_closed_form_on_both_sides_of_every_threshold(degree):
    omega = np.array([0, 1e-6, 1, 20, 26.6, 26.7, 60, 140, 900])
    nodes, kick = np.array([0, 0.3, 0.30001, 1.0]), 0.7
    load = Samples([0, 1], [0, 1]) + Impulse(kick, 2) + WeakDerivative(3.0)
    duhamel = Duhamel(omega, [Sampler(0, 1).forcing(load)], np.ones((1, 9)), 0, np.full(9, 1j))
    moments = duhamel.moments(nodes, degree)
    for k, (a, b) in enumerate(itertools.pairwise(nodes)):
        for j, om in enumerate(omega):
            t, w, z = closed_form(a, b, kick, om)
            P = legendre.legvander(2 * (t - a) / (b - a) - 1, degree)
            series = np.linalg.lstsq(P * np.sqrt(w)[:, None], z * np.sqrt(w))[0]
            assert moments.series[:, k, j] == pytest.approx(series, abs=1e-11)
            rest = w @ abs(z - P @ series) ** 2
            assert moments.rest[k, j] == pytest.approx(rest, rel=1e-8, abs=1e-22)
            imaginary = w @ (z - P @ series).imag ** 2
            assert moments.rests[k, j, 1] == pytest.approx(imaginary, rel=1e-8, abs=1e-22)
