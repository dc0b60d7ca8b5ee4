"""Formulas on the command line: their syntax, and what is refused."""

import numpy as np
import pytest

from tmu_fem.cli import main
from tmu_fem.cli.formula import Formula


def test_long_sums_and_logic():
    t, k = np.linspace(0.1, 0.9, 9), np.arange(1, 101)
    series = Formula("".join(f"{'+-'[n % 2]}sin({n}*t)" for n in k)).function()
    assert series(t) == pytest.approx(np.sin(np.outer(t, k)) @ (-1) ** k)
    for text in ("(t > 0.25) & (t < 0.55) | (t > 0.85)", "t > 0.25 and t < 0.55 or t > 0.85"):
        assert Formula(text).function()(t).tolist() == [0, 0, 1, 1, 1, 0, 0, 0, 1]


def test_formula_syntax():
    t = np.linspace(0.1, 0.9, 9)
    formula = Formula("-t^2^0.5 + where(0.25 < t <= 0.55, mu, abs(t - pi)) + max(t, .45)", mu=3.0)
    expected = -(t**2**0.5) + np.where((t > 0.25) & (t <= 0.55), 3, np.pi - t) + np.maximum(t, 0.45)
    assert formula.function()(t) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("load", "cause"),
    [
        ("open('made', 'w')", "unknown function 'open'"),
        ("t.real", "not allowed"),
        ("[t for t in (1,)]", "not allowed"),
        ("x", "unknown name 'x'"),
        ("2t", "cannot read"),
        ("t # + 1", "cannot read"),
        ("9^9^9^9", "overflows"),
        ("sqrt(-1)", "complex"),
        ("sqrt(t - 2)", "NaN"),
        ("(" * 500 + "t" + ")" * 500, "nested"),
        ("+" * 1500 + "t", "nested"),
        ("t+" * 10**5 + "t", "limit of 2000"),
    ],
    ids=lambda value: value[:20],
)
def test_bad_formulas_give_one_line(load, cause, capsys, tmp_path):
    assert main(["solve", "--load", load, "--mu", "1", "--T", "1", "--csv", "u.csv"]) == 1
    message = capsys.readouterr().err
    assert cause in message and message.count("\n") == 1
    assert not list(tmp_path.iterdir())
