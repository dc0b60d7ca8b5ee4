"""`tmu-fem spectrum`."""

from pathlib import Path

import numpy as np
import pytest

from tmu_fem.cli import main


def test_a_step_overshoots_as_its_damping_says(capsys):
    Path("a.txt").write_text("1.0\n" * 401)
    options = "--dt 0.005 --scale -2 --periods 1 0 --damping-ratio 0 0.1 --csv s.csv --plot s.png"
    assert main(["spectrum", "--file", "a.txt", *options.split()]) == 0
    table = np.genfromtxt("s.csv", delimiter=",", names=True)
    overshoot = np.exp(-0.1 * np.pi / np.sqrt(0.99))
    assert table["psa"] == pytest.approx([4, 2, 2 + 2 * overshoot, 2], rel=1e-4)
    assert table["sd"] == pytest.approx(table["psa"] * (table["period"] / (2 * np.pi)) ** 2)
    assert capsys.readouterr().out.split()[:6] == list(table.dtype.names)
    assert Path("s.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("options", "cause"),
    [("--periods -1", "periods must be"), ("--damping-ratio -1", "--damping-ratio must be")],
)
def test_bad_options_are_named(options, cause, capsys):
    Path("a.csv").write_text("0,0\n1,1\n2,0\n")
    assert main(["spectrum", "--file", "a.csv", *options.split()]) == 1
    assert cause in capsys.readouterr().err
