"""Further terms that hide between the iteration's points, or that make the motion grow."""

import re

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from scipy.integrate import solve_ivp

from tests.support.waves import box, dense, left, wall
from tmu_fem import WaveProblem, solve_wave
from tmu_fem.evolution.krylov.iteration.modes import Modes
from tmu_fem.evolution.krylov.iteration.windows import Pass

CELLS, SPRING = 3, 1e3


def string(comm=MPI.COMM_WORLD):
    return fem.functionspace(box(1, CELLS, comm=comm), ("P", 1))


def first_mode(x):
    return np.sin(np.pi * x[0] / 2)


COSINE = np.cos(np.pi / 2 / CELLS)
OMEGA = CELLS * np.sqrt(6 * (1 - COSINE) / (2 + COSINE))  # of that mode, on this mesh


def swing(extra, T, **data):
    V = string()
    data = data or {"v0": lambda x: OMEGA * first_mode(x)}
    return solve_wave(WaveProblem(V, T=T, bcs=wall(V, where=left), extra=extra, **data))


def tip_by_small_steps(force, times):
    """Return the tip's motion in `swing` under a force(t, u) against it."""
    V = string(MPI.COMM_SELF)
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), V.tabulate_dof_coordinates().T
    order = np.argsort(x[0])[1:]
    forms = u.dx(0) * v.dx(0) * ufl.dx, u * v * ufl.dx
    K, M = (dense(form)[np.ix_(order, order)] for form in forms)
    inverse = np.linalg.inv(M)

    def rates(t, y):
        u, velocity = y.reshape(2, -1)
        return np.append(velocity, -inverse @ K @ u - inverse[-1] * force(t, u[-1]))

    start = np.append(np.zeros(CELLS), OMEGA * first_mode(x)[order])
    options = {"max_step": 5e-3, "rtol": 1e-10, "atol": 1e-12}
    return solve_ivp(rates, times[[0, -1]], start, t_eval=times, **options).y[CELLS - 1]


def check_graze(gap=0.9998, T=4.5):
    """The contact lasts T/180."""

    def contact(t, u, du, v):
        return SPRING * ufl.max_value(u - fem.Constant(t.ufl_domain(), gap), 0) * v * ufl.ds

    sol, times = swing(contact, T), np.linspace(0, T, 46)
    exact = tip_by_small_steps(lambda t, u: SPRING * max(u - gap, 0), times)
    assert abs(exact - np.sin(OMEGA * times)).max() > 1e-3
    assert sol.converged and sol.at([1.0], times)[0] == pytest.approx(exact, abs=1e-5)


@pytest.mark.parametrize("ranks", [1, 2])
def test_a_contact_at_the_turn_of_a_swing_is_found(script, ranks):
    script(__file__, ranks=ranks)


def test_a_narrow_bump_that_u_passes_at_full_speed_is_found():
    """It is crossed in T/140, far from any turn."""
    T, level, radius = 0.9, 0.37, 0.0047

    def bump(t, u, du, v):
        return ufl.max_value(1 - ((u - level) / radius) ** 2, 0) ** 2 * v * ufl.ds

    sol, times = swing(bump, T), np.linspace(0, T, 19)
    exact = tip_by_small_steps(lambda t, u: max(1 - ((u - level) / radius) ** 2, 0) ** 2, times)
    assert abs(exact - np.sin(OMEGA * times)).max() > 1e-3
    assert sol.converged and sol.at([1.0], times)[0] == pytest.approx(exact, abs=1e-5)


def test_a_smooth_term_is_probed_once_and_at_few_times(monkeypatch):
    counts, verdicts, loads, has_missed = [], [], Modes.loads, Pass.has_missed

    def counted(self, times, *state):
        counts.append(times.size)
        return loads(self, times, *state)

    def probed(self, tol):
        counts.clear()
        verdicts.append(has_missed(self, tol))
        return verdicts[-1]

    monkeypatch.setattr(Modes, "loads", counted)
    monkeypatch.setattr(Pass, "has_missed", probed)
    assert swing(lambda t, u, du, v: ufl.sin(u) * v * ufl.dx, 10).converged
    assert verdicts == [False] and 0 < sum(counts) < 200


def unstable(t, u, du, v):
    return -100 * u * v * ufl.dx


RATE = np.sqrt(100 - OMEGA**2)


def test_a_motion_that_grows_by_thirty_powers_of_ten():
    sol, times = swing(unstable, 7, u0=first_mode), np.array([6.8, 6.9, 7])
    assert sol.converged
    assert sol.at([1.0], times)[0] == pytest.approx(np.cosh(RATE * times), rel=3e-5)


def test_an_overflow_is_reported_with_its_time():
    size = 1e120  # which spares most of the way
    with pytest.raises(ValueError, match=r"grows past 1e\+140 by t = .* overflow") as error:
        swing(unstable, 100, u0=lambda x: size * first_mode(x))
    time = float(re.search(r"t = ([\d.]+)", str(error.value))[1])
    assert time == pytest.approx(np.log(1e140 / size) / RATE, rel=0.1)


if __name__ == "__main__":
    check_graze(T=4.5 if MPI.COMM_WORLD.size == 1 else 1.5)  # waiting for a rank is slow
