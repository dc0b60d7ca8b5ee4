"""The matrix exponential that the methods are held against, itself against closed forms."""

import numpy as np
import pytest

from tests.support.dense_systems import Dense, Harmonic

TIMES = np.linspace(0, 2, 9)


def test_a_damped_oscillator_rings_down_from_a_kick():
    dense = Dense(np.array([[50.0]]), np.array([[2.0]]), T=2, kicks=[(np.array([8.0]), 0.6)])
    s = np.maximum(TIMES - 0.6, 0)
    u = dense.exact(TIMES, C=np.array([[12.0]]))[0, :, 0]
    assert u == pytest.approx(np.exp(-3 * s) * np.sin(4 * s), abs=1e-13)


def test_a_driven_and_loaded_mass_keeps_its_steady_state():
    K, M, C = np.array([[[3.0, -3], [-3, 7]], [[2, 0.5], [0.5, 1]], [[1, -0.4], [-0.4, 0.9]]])
    Z = K + 3j * C - 9 * M
    U = np.array([2j, (5 * np.exp(0.3j) - Z[1, 0] * 2j) / Z[1, 1]])
    loads, drivers = (
        [Harmonic(np.array([0, 5.0]), 3, 0.3)],
        [Harmonic(np.eye(2)[0] * 2, 3, np.pi / 2)],
    )
    dense = Dense(K, M, 2, U.real, (3j * U).real, [0], loads, drivers)
    wave = np.outer(np.exp(3j * TIMES), U)
    assert dense.exact(TIMES, C) == pytest.approx(np.real([wave, 3j * wave]), abs=1e-12)
