"""What `solve_ode` and its result take, and what they refuse."""

import numpy as np
import pytest

from tmu_fem import (
    Impulse,
    WeakDerivative,
    solve_ode,
)


def test_petsc_options_are_used():
    options = {"mu": 30, "T": 1, "cells": 50, "degree": 2}
    iterative = solve_ode(np.exp, petsc_options={"ksp_type": "cg", "pc_type": "jacobi"}, **options)
    assert iterative(1) == pytest.approx(solve_ode(np.exp, **options)(1), rel=1e-12)
    with pytest.raises(ValueError, match="did not converge"):
        solve_ode(np.exp, petsc_options={"pc_type": "none", "ksp_max_it": 2}, **options)
    with pytest.raises(ValueError, match="nonsense"):
        solve_ode(np.exp, petsc_options={"ksp_type": "nonsense"}, **options)
    with pytest.warns(UserWarning, match="ksp_rtoll"):
        solve_ode(np.exp, petsc_options={"ksp_rtoll": 1}, **options)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"mu": -4}, "mu must be >= 0, got -4.0"),
        ({"mu": np.inf}, "mu must be finite"),
        ({"mu": np.nan}, "mu must be finite"),
        ({"mu": 1j}, "mu must be a real number"),
        ({"T": 0}, "T must be greater than t0"),
        ({"T": None}, "final time"),
        ({"cells": 0}, "cells must be at least 1"),
        ({"cells": None}, "number of cells"),
        ({"cells": 2.5}, "whole number"),
        ({"cells": 10**12}, "past the limit of 20,000,000"),
        ({"cells": 10**7, "degree": 10}, "past the limit"),
        ({"cells": None, "nodes": range(10**12)}, "past the limit"),
        ({"degree": 0}, "degree must be at least 1"),
        ({"tol": 0}, "tol must be > 0"),
        ({"u0": np.nan}, "u0 must be finite"),
        ({"nodes": [0, 1]}, "not both"),
        ({"cells": None, "nodes": [0, 0.6, 0.5, 1]}, "unsorted"),
        ({"cells": None, "nodes": [0, 0.5, 0.5, 1]}, "repeated"),
        ({"cells": None, "nodes": [0, 2]}, "the nodes have T = 2"),
        ({"f": lambda t: np.where(t > 0.5, np.nan, 1)}, "NaN at t = 0.5"),
        ({"f": np.nan}, "must be finite"),
        ({"f": 1j}, "complex"),
        ({"f": lambda t: np.exp(1j * t)}, "complex"),
        ({"f": "sin(t)"}, "got str"),
        ({"f": lambda t: [t, t]}, "one number per time"),
        ({"f": lambda t: None}, "must return numbers"),
        ({"f": 1e200}, "overflows"),
        ({"f": 1e-170}, "underflows"),
        ({"f": Impulse(1.5)}, "outside the interval"),
        ({"f": lambda t: 1 / (t - 0.4) ** 2}, "t = 0.4, so it is outside the dual space"),
        ({"f": lambda t: 1 / (t - 0.4)}, "t = 0.4, so it is outside the dual space"),
        ({"f": lambda t: 1 / t}, "t = 0, so it is outside the dual space"),
        ({"f": lambda t: (1 - t) ** -1.5}, "t = 1, so it is outside the dual space"),
        ({"f": WeakDerivative(lambda t: abs(t - 0.3) ** -0.5)}, "square-integrable near t = 0.3"),
        ({"f": WeakDerivative(Impulse(0.5))}, "must be a function"),
    ],
)
def test_bad_input_names_the_cause(change, cause):
    with pytest.raises(ValueError, match=cause):
        solve_ode(**{"f": 1.0, "mu": 1.0, "T": 1.0, "cells": 4, **change})


def test_evaluation_keeps_the_shape_and_refuses_other_times():
    sol = solve_ode(2, mu=0, T=0.3, cells=2, degree=2)
    assert isinstance(sol(0.1 + 0.2), float)
    assert sol.derivative([[0.1], [0.3]]) == pytest.approx(np.array([[0.2], [0.6]]))
    for t in (-0.1, [0.1, 0.31]):
        with pytest.raises(ValueError, match="outside the interval"):
            sol(t)
