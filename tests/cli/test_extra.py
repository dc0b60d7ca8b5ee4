"""`--extra`, a further term as a formula in t, u and du."""

from pathlib import Path

import numpy as np
import pytest
from scipy import special

from tmu_fem.cli import main
from tmu_fem.cli.formula import further_term

SOLVE = ["solve", "--load", "0", "--mu", "1", "--T", "2", "--u0", "1"]


def test_solve_duffing(capsys):
    assert main([*SOLVE, "--extra", "mu * u^3", "--tol", "1e-9"]) == 0
    last = float(capsys.readouterr().out.split()[-1])
    assert last == pytest.approx(special.ellipj(np.sqrt(8), 0.25)[1], abs=1e-8)


def test_convergence_has_the_errors_of_the_linear_problem():
    """The best approximation of u does not depend on the equation that u solves."""
    study = ["convergence", "--exact", "1 + t^2 * sin(3*t)", "--degree", "2", "--cells", "8"]
    assert main([*study, "--csv", "linear.csv"]) == 0
    assert main([*study, "--csv", "extra.csv", "--extra", "t * u^3 + du * abs(du)"]) == 0
    linear, extra = (np.genfromtxt(f"{n}.csv", delimiter=",")[1, 3::2] for n in ("linear", "extra"))
    assert extra == pytest.approx(linear, rel=1e-4)


def test_the_unknowns_are_told_apart():
    t, u, du = np.array([[1.0, 2.0], [3.0, -4.0], [5.0, 6.0]])
    cases = {"u": u, "du": du, "c": [7, 7], "t - where(u > 0, du, u^2)": [-4, -14]}
    for text, expected in cases.items():
        assert further_term(text, c=7.0)(t, u, du) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--extra", "-u - 2*u^3", "--v0", "1"], "blows up, or extra is infinite, at t = 1,"),
        (["--extra", "v"], "unknown name 'v'; use t, u, du,"),
        (["--extra", "open('made', 'w')"], "unknown function 'open'"),
        (["--extra", "u", "--load", "u"], "unknown name 'u'"),
    ],
)
def test_errors_take_one_line(capsys, words, message):
    assert main([*SOLVE, *words]) == 1
    assert message in capsys.readouterr().err and not Path("made").exists()
