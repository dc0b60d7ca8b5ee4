"""`--damping` and `--damping-ratio`."""

import numpy as np
import pytest

from tmu_fem.cli import main


@pytest.mark.parametrize("option", ["--damping=6", "--damping-ratio=1"])
def test_solve_with_critical_damping(option):
    words = "solve --load 1.5*c --mu 9 --T 2 --tol 1e-10 --csv u.csv"
    assert main([*words.split(), option]) == 0
    t, u, _ = np.loadtxt("u.csv", delimiter=",", skiprows=1).T
    assert u == pytest.approx(1 - (1 + 3 * t) * np.exp(-3 * t), abs=1e-10)


@pytest.mark.parametrize("option", ["--damping=1e9", "--damping-ratio=0.3"])
def test_damping_leaves_the_best_approximation_as_it_is(option):
    words = "convergence --exact exp(t)*cos(3*t) --mu 1 1e4 --degree 2 --cells 4 8"
    assert main([*words.split(), "--csv=none.csv"]) == 0
    assert main([*words.split(), "--csv=some.csv", option]) == 0
    none, some = (
        np.genfromtxt(f"{name}.csv", delimiter=",")[1:, 3::2] for name in ("none", "some")
    )
    assert some == pytest.approx(none, rel=1e-9)


@pytest.mark.parametrize("command", ["solve --load 1 --T 1", "convergence --exact t"])
def test_bad_damping_is_named(command, capsys):
    for options, message in (
        ("--mu 1 --damping -2", "--damping must be >= 0"),
        ("--mu 1 --damping-ratio nan", "--damping-ratio must be finite"),
        ("--mu 0 --damping-ratio 0.05", "no critical damping"),
    ):
        assert main(f"{command} {options}".split()) == 1
        assert message in capsys.readouterr().err
    with pytest.raises(SystemExit, match="2"):
        main(f"{command} --mu 1 --damping 1 --damping-ratio 1".split())
