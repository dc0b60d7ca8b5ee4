"""Response spectra, against `lsim` and closed forms."""

import numpy as np
import pytest
from scipy import signal

from tmu_fem import Ricker, Samples, response_spectrum
from tmu_fem.volterra import spectrum

T = 0.01 * np.arange(300)
A = np.random.default_rng(1).standard_normal(T.size) * np.sin(np.pi * T / T[-1])


def by_lsim(t, a, period, ratio):
    """Return max |u| and max |u'' + a| over even times."""
    omega = 2 * np.pi / period
    outputs = [[1 / omega, 0], [omega, 2 * ratio * omega]]
    system = [[0, omega], [-omega, -2 * ratio * omega]], [[0], [-1]], outputs, [[0], [0]]
    return np.abs(signal.lsim(system, a, t)[1]).max(axis=0)


@pytest.mark.parametrize("ratio", [0, 0.05, 1, 4])
def test_peaks_at_the_samples_meet_lsim(ratio):
    periods = np.array([2.0, 0.1, 30.0, 0.37, 2.0])
    found = response_spectrum(9.81 * Samples(T + 40, A), periods, ratio)
    sd, sa = np.transpose([by_lsim(T, 9.81 * A, period, ratio) for period in periods])
    omega = 2 * np.pi / periods
    exact = np.array([sd, omega * sd, omega**2 * sd, sa])
    assert np.array([found.sd, found.psv, found.psa, found.sa]) == pytest.approx(exact, rel=1e-9)


def test_a_short_period_splits_the_steps():
    fine = np.linspace(0, T[-1], 4 * (T.size - 1) + 1)
    sd, _ = by_lsim(fine, np.interp(fine, T, A), 0.03, 0.02)
    assert response_spectrum(Samples(T, A), [0.03, 1], 0.02).sd[0] == pytest.approx(sd, rel=1e-9)


@pytest.mark.parametrize("ratio", [0, 0.05, 1, 5])
def test_peaks_between_uneven_samples(ratio):
    t, a = np.array([0, 0.7, 0.75, 1.3, 2]), np.array([2.0, -1, 0.5, -1.5, 0])
    fine, periods = np.linspace(0, 2, 8001), [0.023, 0.31, 1.7]
    exact = np.transpose([by_lsim(fine, np.interp(fine, t, a), p, ratio) for p in periods])
    found = response_spectrum(Samples(t - 5, a), periods, ratio, points_per_period=200)
    assert np.array([found.sd, found.sa]) == pytest.approx(exact, rel=1e-3)


@pytest.mark.parametrize("ratio", [0, 0.05, 2])
def test_short_periods_tend_to_the_rigid_one(ratio):
    found = response_spectrum(Samples(T, A), [[0, 1e-9, 1e-40]], ratio)
    assert np.array([found.psa, found.sa]) == pytest.approx(np.full((2, 1, 3), abs(A).max()), 1e-6)
    assert found.sd[0, 0] == found.psv[0, 0] == 0


def test_a_jump_doubles_any_undamped_spring_however_late_it_starts():
    step = Samples([1e9, 1e9 + 8], [3.0, 3.0])
    assert response_spectrum(step, [1e-12, 1e-3, 2], 0).psa == pytest.approx(6, rel=1e-9)


def test_a_long_record_is_taken_in_parts(monkeypatch):
    periods = [0.004, 0.05, 1, 2, 3]
    whole = response_spectrum(Samples(T, A), periods).sa
    monkeypatch.setattr(spectrum, "TIMES_AT_ONCE", 200)
    monkeypatch.setattr(spectrum, "STATES_AT_ONCE", 400)
    assert response_spectrum(Samples(T, A), periods).sa == pytest.approx(whole, rel=1e-12)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ((A, [1]), "record must be Samples"),
        ((Ricker(2), [1]), "record must be Samples"),
        ((Samples(T, A) + 1, [1]), "record must be Samples"),
        ((Samples(T, A), [1, -2]), "periods must be >= 0"),
        ((Samples(T, A), [np.nan]), "periods must be finite"),
        ((Samples(T, A), [1e-200]), "a period must be 0, or from"),
        ((Samples(T, A), [1], -0.1), "damping must be >= 0"),
    ],
)
def test_bad_input_is_named(arguments, cause):
    with pytest.raises(ValueError, match=cause):
        response_spectrum(*arguments)


def test_it_needs_no_dolfinx(python, tmp_path):
    (tmp_path / "dolfinx.py").write_text("raise ImportError")
    code = "import tmu_fem as t; print(t.response_spectrum(t.Samples([0, 1], [1, 1]), 1, 0).psa)"
    assert float(python("-c", code, path=[tmp_path]).stdout) == pytest.approx(2)
