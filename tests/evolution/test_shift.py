"""The choice of the shift σ, and solves with K + σM."""

import numpy as np
import pytest

from tests.support.dense_systems import Dense, Harmonic, Tolerance, chain
from tmu_fem.evolution.frequency import ABOVE_TYPICAL, HIGHEST, LOWEST, first_frequency
from tmu_fem.evolution.krylov import shift
from tmu_fem.evolution.shifted_solver import ShiftedSolver

OMEGA = np.geomspace(1, 1e6, 400)
ONES, MODE = np.ones(400), np.eye(400)[150]


def oscillators(**data):
    return Dense(np.diag(2 * OMEGA**2), 2 * np.eye(400), **data)


@pytest.mark.parametrize(
    ("data", "expected"),
    [
        ({"loads": [Harmonic(ONES, 40 * np.pi)]}, ABOVE_TYPICAL * 40 * np.pi),
        ({"held": [150], "drivers": [Harmonic(MODE, 9 * np.pi)]}, ABOVE_TYPICAL * 9 * np.pi),
        ({"u0": MODE, "loads": [Harmonic(ONES, 20.0)]}, ABOVE_TYPICAL * OMEGA[150]),
        ({"v0": MODE}, ABOVE_TYPICAL * OMEGA[150]),
        ({"loads": [Harmonic(ONES)], "T": 5.0}, LOWEST / 5),
        ({"v0": ONES, "T": 5.0}, HIGHEST / 5),
        ({"loads": [Harmonic(ONES, 900.0)], "held": range(151, 400)}, OMEGA[150]),
    ],
    ids=["load", "driver", "u0", "v0", "step", "rough", "above every mode"],
)
def test_the_first_shift_follows_the_fastest_data(cleanup, data, expected):
    system = oscillators(**data).system(cleanup)
    assert first_frequency(system) == pytest.approx(expected, rel=0.02)


@pytest.mark.parametrize(
    ("tried", "of_error", "excess", "size", "moves"),
    [
        ([10], 200, 1e3, 40, True),
        ([5000], 20, 1e3, 40, True),
        ([100], 150, 1e3, 40, False),
        ([10], 200, 1.1, 40, False),
        ([10], 200, 1e3, 8, False),
        ([10], 200, 1e3, 300, False),
        ([10], 9000, 1e3, 40, False),
        ([10, 5000], 20, 1e3, 40, False),
    ],
    ids=["up", "down", "right", "nearly done", "early", "nearly complete", "few modes", "not back"],
)
def test_a_new_start_must_pay(cleanup, tried, of_error, excess, size, moves):
    better = shift.next_frequency(tried, of_error, excess, size, 1, oscillators().system(cleanup))
    assert better == (ABOVE_TYPICAL * of_error if moves else None)


def test_a_moved_shift_saves_modes_on_a_step_load(krylov, monkeypatch):
    omega = 4 * np.sqrt(np.arange(1.0, 1201))  # as in a membrane
    omega[900:] *= np.geomspace(1, 100, 300)
    load = Harmonic(omega * np.exp(-((omega / 70) ** 2)))
    dense = Dense(np.diag(omega**2), np.eye(omega.size), loads=[load])
    method, solver = krylov(dense)
    moved = method.evolve(Tolerance(1e-6))[1]
    assert solver.shift > (5 * LOWEST) ** 2
    monkeypatch.setattr(shift, "next_frequency", lambda *_: None)
    assert moved.work < krylov(dense)[0].evolve(Tolerance(1e-6))[1].work


@pytest.mark.parametrize("corrected", [False, True])
def test_solves_are_those_of_the_free_entries(cleanup, corrected):
    K, M = chain(9)
    solver = ShiftedSolver(Dense(K, M, held=[0]).system(cleanup).matrices, None, cleanup)
    solver.corrected, b = corrected, np.arange(8.0)
    for sigma in (3.0, 500.0):
        solver.set_shift(sigma, 1e-12)
        A = (K + sigma * M)[1:, 1:]
        assert solver.solve(b) == pytest.approx(np.linalg.solve(A, b), rel=1e-12)
        assert solver @ b == pytest.approx(A @ b, rel=1e-12)


def test_a_shift_that_the_rounding_of_k_would_swallow_is_raised(cleanup):
    K, M = chain(9)
    solver = ShiftedSolver(Dense(1e16 * K, M).system(cleanup).matrices, None, cleanup)
    solver.set_shift(1.0, 1e-12)
    assert solver.wanted == 1 and solver.shift > 1e4
    assert solver.shift * solver.solve(M.sum(axis=1)) == pytest.approx(1, rel=1e-2)
