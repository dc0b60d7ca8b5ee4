"""Pieces of equal width share their propagator, and give what each would give on its own."""

import numpy as np
import pytest
from scipy import signal

from tmu_fem import Impulse, Samples, WeakDerivative
from tmu_fem.volterra import duhamel, pieces, repeats, scan
from tmu_fem.volterra.duhamel import Duhamel
from tmu_fem.volterra.forcing import Sampler

TIMES = 0.3 + 0.005 * np.arange(1203)
NOISE = np.random.default_rng(0).standard_normal((2, TIMES.size))
RECORD = Samples(TIMES, NOISE[0])
LOADS = {
    "record": RECORD,
    "under a weight": RECORD + 1e6,
    "with kicks": RECORD + WeakDerivative(Samples(TIMES, NOISE[1])) + Impulse(TIMES[40], 2.0),
}


def oscillators(load, omega, c):
    forcing = Sampler(0.0, TIMES[-1]).forcing(load)
    start = (0.1 + 0.2j * (omega > 0)) / (1 + omega)
    return Duhamel(omega, [forcing], np.ones((1, omega.size)), 0.0, start, c)


@pytest.mark.parametrize("degree", [0, 1, 6])
@pytest.mark.parametrize("name", LOADS)
def test_sharing_changes_no_digit_in_any_regime(name, degree, monkeypatch):
    grid = np.meshgrid([1e-3, 7.0, 900.0, 2500.0, 1e8], [0, 0.05, 0.97, 1, 1.5, 40])
    omega, ratio = (x.ravel() for x in grid)
    motion = oscillators(
        LOADS[name], np.append(omega, [0, 0]), np.append(2 * ratio * omega, [0, 3])
    )
    nodes = np.unique([0.0, 1.2345, *TIMES[:700], *TIMES[702::5]])
    shared = []
    monkeypatch.setattr(duhamel, "Repeats", lambda *a: shared.append(1) or repeats.Repeats(*a))
    states, moments = motion.states(nodes), motion.moments(nodes, degree)
    assert len(shared) == 6  # three regimes, twice
    monkeypatch.setattr(repeats, "FEWEST_PIECES", np.inf)
    exact_states, exact = motion.states(nodes), motion.moments(nodes, degree)

    size = np.abs(exact_states).max(axis=0)
    assert (np.abs(states - exact_states) / size).max() < 1e-13
    assert (np.abs(moments.series - exact.series) / size).max() < 1e-13
    roots = [np.sqrt(m.rests / np.diff(nodes)[:, None, None]) for m in (moments, exact)]
    allowed = 1e-13 * size + 1e-6 * roots[1].sum(axis=2)
    assert (np.abs(roots[0] - roots[1]).max(axis=2) / allowed).max() < 1


@pytest.mark.parametrize("ratio", [0, 0.05, 1, 3])
def test_states_meet_lsim(ratio):
    omega, c = 30.0, 60.0 * ratio
    forcing = Sampler(TIMES[0], TIMES[-1]).forcing(RECORD)
    z = Duhamel.single(omega, forcing, TIMES[0], damping=c).states(TIMES)[:, 0]
    exact = signal.lsim(([omega], [1, c, omega**2]), NOISE[0], TIMES - TIMES[0])[1]
    assert np.abs(z.imag - exact).max() < 1e-11 * np.abs(exact).max()


def test_an_even_record_solves_few_pieces(monkeypatch):
    solved = []

    def counted(rates, *arguments):
        solved.append(rates.value.size)
        return pieces.routes(rates, *arguments)

    for module in (scan, repeats):
        monkeypatch.setattr(module, "routes", counted)
    t = 0.005 * np.arange(20_001)
    forcing = Sampler(0.0, t[-1]).forcing(Samples(t, np.sin(t**2)))
    Duhamel.single(30.0, forcing, 0.0, damping=3.0).moments(t[::100], 6)
    assert sum(solved) < t.size / 50
