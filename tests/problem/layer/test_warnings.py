"""What a layer gets wrong is named. Its near misses are not, since a warning fails a test."""

import numpy as np
import pytest

from tests.problem.layer.ground import RECEIVERS, SOIL, lamb
from tests.problem.layer.test_sound import space
from tests.support.waves import bump, wall
from tmu_fem import (
    PML,
    AccuracyWarning,
    DrivenBoundary,
    Impulse,
    PointSource,
    Ricker,
    Source,
    WaveProblem,
    solve_wave,
)

V = space([-1.5, -1.5], [1.5, 1.5], 0.5, 6, "quadrilateral")
AROUND, ENDS = PML([[-1, -1], [1, 1]]), PML([[-1, -1.5], [1, 1.5]])
WAVE = Ricker(1)
WET_SOIL = {"soil": (150.0, 1500.0), "rock": (900.0, 1800.0)}


def sheet(x):
    return np.exp(-((x[0] / 0.3) ** 2))


def spot(x):
    return bump(x, [0, 0], 0.3, dim=2)


def solve(damping, T=2.5, **data):
    return solve_wave(WaveProblem(V, T=T, damping=damping, **data), tol=1e-2)


@pytest.mark.parametrize(
    ("subject", "data"),
    [
        ("a source", {"sources": Source(sheet, Ricker(1))}),
        ("a source", {"sources": PointSource([0, 1.2], Ricker(1))}),
        ("a source", {"sources": lambda x, t: sheet(x) * Ricker(1)(t)}),
        ("a source", {"sources": [PointSource([0, 0], WAVE), Source(sheet, WAVE)]}),
        ("u0", {"u0": sheet}),
        ("v0", {"v0": lambda x: x[0] * sheet(x)}),
        (
            "a DrivenBoundary",
            {"sources": DrivenBoundary(wall(V, 1.0, lambda x: x[1] > 1.49), Ricker(1))},
        ),
    ],
)
def test_data_that_reach_into_the_layer_are_named(subject, data):
    with pytest.warns(UserWarning, match=rf"{subject} reaches into the PML at the .* of x\[1\]"):
        solve(AROUND, **data)


def test_a_plane_wave_between_walls_is_right_however_long_it_is():
    slow, t = Ricker(0.02), np.linspace(0, 150, 151)
    sol = solve(ENDS, T=150, sources=Source(sheet, slow))
    lag = t - 0.9 - 75
    expected = 0.3 * np.sqrt(np.pi) / 2 * lag * np.exp(-((np.pi * 0.02 * lag) ** 2))
    assert sol.at([[0.9, 0.3]], t)[0] == pytest.approx(expected, abs=0.02 * expected.max())


def test_a_base_that_is_driven_evenly_may_run_into_the_layer():
    base = DrivenBoundary(wall(V, 1.0, lambda x: x[1] < -1.49), Ricker(1))
    sol, t = solve(PML([[-1, -1.5], [1, 1]]), T=4, sources=base), np.linspace(0, 4, 81)
    assert sol.at([[0.9, 0]], t)[0] == pytest.approx(Ricker(1)(t - 1.5), abs=0.02)


@pytest.mark.parametrize(
    "data",
    [
        {"sources": PointSource([0.99, 0.99], Ricker(1))},
        {"sources": Source(lambda x: x[0] * spot(x), Impulse(0.2) + Impulse(1.5, -3))},
        {"u0": lambda x: 100 + spot(x)},
    ],
    ids=["a shot in the corner", "two blows", "an offset"],
)
def test_ordinary_data_leave_without_a_word(data):
    energy = solve(AROUND, T=5, **data).energy(np.linspace(0, 5, 51))
    assert energy[-1] < 0.01 * energy.max()


def test_a_load_that_stays_is_too_long_a_wave():
    """The field should settle at 1/(4πr). It sinks to half of that."""
    V = space([0, 0, 0], [1.5, 1.5, 1.5], 0.5, 3, "hexahedron")
    on = PointSource([0, 0, 0], lambda t: (1 + np.tanh(2 * (t - 3))) / 16)
    with pytest.warns(UserWarning, match="too long for the PML.*more nodes"):
        solve_wave(WaveProblem(V, T=40, damping=PML([[0] * 3, [1] * 3]), sources=on), tol=1e-2)


def test_a_solid_between_two_walls_is_named():
    with pytest.warns(UserWarning, match=r"PML at the upper end of x\[0\] ends a solid.* 60 deep"):
        solve_wave(lamb(6, 3, T=0.4, cross=0.0, rock=SOIL), tol=1e-2)


def test_a_layer_that_grows_is_named_and_its_remedy_works():
    with pytest.warns(UserWarning, match=r"a PML that grows.*cross=0\.05"):
        solve_wave(lamb(6, 5, T=1.5, cross=0.0, **WET_SOIL), tol=1e-2)
    calm = solve_wave(lamb(6, 5, T=4, cross=0.05, **WET_SOIL), tol=1e-2)
    traces = np.abs(calm.at(RECEIVERS, np.linspace(0, 4, 401)))
    assert traces[:, 300:].max() < 0.05 * traces.max()


@pytest.mark.filterwarnings("ignore:the solution is wrong")
def test_a_long_run_that_blows_up_ends_at_once():
    with pytest.warns(AccuracyWarning, match="not met, because of a PML that grows"):
        sol = solve_wave(lamb(6, 5, T=15, cross=0.0, **WET_SOIL), tol=1e-2)
    assert not sol.converged


def test_an_overflow_names_the_layer():
    problem = lamb(6, 5, T=1.5, cross=0.0, **WET_SOIL)
    problem.sources = [PointSource([0, 0], Ricker(5), direction=[0, 1e160])]
    with pytest.raises(ValueError, match="overflows.*a PML that grows"):
        solve_wave(problem, tol=1e-2)


@pytest.mark.parametrize("cross", [-0.1, 2, np.nan, "0.1"])
def test_a_bad_cross_is_refused(cross):
    with pytest.raises(ValueError, match="a PML's cross"):
        PML([0, 1], cross=cross)
