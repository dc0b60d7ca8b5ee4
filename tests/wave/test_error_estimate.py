"""`sol.error` against the true error, on random structures in any units."""

import warnings

import numpy as np
import pytest

from tests.support.damped_structures import damped_draw
from tests.support.structures import draw
from tmu_fem import AccuracyWarning, solve_wave

LONG_DRIFT, CREEP, SOFT_SUPPORT = 257, 203, 271  # the hardest of some hundred seeds


def check(case, seed, norm, max_memory=2e7):
    """Return the true error over `sol.error`, having checked that a miss is reported."""
    tol = np.random.default_rng([seed, len(norm)]).choice([None, None, 1e-2, 1e-4, 1e-7])
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always", AccuracyWarning)
        sol = solve_wave(case.problem, tol=tol, norm=norm, max_memory=max_memory)
    assert sol.converged == (not said), case.name
    if tol is not None:
        assert sol.converged == (sol.error <= tol * sol._scale), case.name
        assert sol._scale <= sol.norm
    error, rounding = case.distance(sol, norm, 200)
    return (error - rounding) / sol.error


@pytest.mark.parametrize("norm", ["energy", "displacement"])
@pytest.mark.parametrize("seed", [*range(24), LONG_DRIFT])
def test_the_true_error_is_at_most_three_times_the_estimate(seed, norm):
    assert check(draw(seed, 16), seed, norm) <= 3


@pytest.mark.parametrize("seed", [*range(20), CREEP, SOFT_SUPPORT])
def test_and_so_it_is_with_each_kind_of_damping_on_each_kind_of_body(seed):
    norm = ("energy", "displacement")[seed // 4 % 2]
    assert check(damped_draw(seed, 12), seed, norm) <= 3
