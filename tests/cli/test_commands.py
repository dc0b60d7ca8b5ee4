"""The numbers that `paper`, `solve` and `convergence` print and save."""

import numpy as np
import pytest

from tmu_fem.cli import main

# N, h and the four columns of errors, as the paper prints them.
TABLE_1 = """\
4 0.250 2.13e-02 3.19e-01 3.29e-01 3.30e-01
8 0.125 7.70e-03 2.23e-01 2.26e-01 2.29e-01
16 0.063 2.89e-03 1.62e-01 1.63e-01 1.67e-01
32 0.031 1.13e-03 1.23e-01 1.24e-01 1.27e-01
64 0.016 4.57e-04 9.80e-02 9.80e-02 1.00e-01
128 0.008 1.88e-04 7.99e-02 7.98e-02 8.08e-02
256 0.004 7.81e-05 6.60e-02 6.60e-02 6.62e-02
512 0.002 3.26e-05 5.51e-02 5.51e-02 5.51e-02"""


def test_paper_prints_and_saves_table_1(python, tmp_path):
    run = python("-m", "tmu_fem", "paper", "--csv=t.csv", "--latex=t.tex", "--plot=f.png")
    rows = [line.split() for line in run.stdout.splitlines() if "e-0" in line]
    assert "\n".join(" ".join([*row[:2], *row[2:10:2]]) for row in rows) == TABLE_1
    assert rows[-1][11] == "7.52e-02" and rows[1][3] == "1.47" and "Gauss" in run.stdout
    table = np.genfromtxt("t.csv", delimiter=",", names=True)
    assert table["true_h1_mu_1"][-1] == pytest.approx(7.524790402e-02)
    assert "512 & 0.002 & 3.26e-05 & 1.26" in (tmp_path / "t.tex").read_text()
    assert (tmp_path / "f.png").read_bytes().startswith(b"\x89PNG")


def test_solve_a_formula(capsys):
    words = "solve --load -3*sin(2*t) --mu 1 --T 2 --v0 2 --tol 1e-9 --csv u.csv --plot u.svg"
    assert main(words.split()) == 0
    t, u, du = np.loadtxt("u.csv", delimiter=",", skiprows=1).T
    assert u == pytest.approx(np.sin(2 * t), abs=1e-9)
    assert du == pytest.approx(2 * np.cos(2 * t), abs=1e-7)
    assert "error in H1_mu" in capsys.readouterr().out


def test_solve_a_file(tmp_path):
    (tmp_path / "f.csv").write_text("a;t;f\n7;1;0\n7;1,5;1,5\n7;3;6\n")
    words = "solve --file f.csv --columns t 2 --scale -2e0 --mu 0 --csv u.csv --points 5"
    assert main(words.split()) == 0
    t, u, _ = np.loadtxt("u.csv", delimiter=",", skiprows=1).T
    assert u == pytest.approx(-((np.linspace(1, 3, 5) - 1) ** 3), abs=1e-12) and t[0] == 1


@pytest.mark.usefixtures("rough_pictures")
def test_convergence_derives_the_load_and_the_initial_data():
    words = "convergence --exact exp(t)*cos(3*t) --t0 0.5 --T 2 --mu 0 1e4 --degree 1 3 --cells 64"
    assert main([*words.split(), "128", "--csv=c.csv", "--latex=c.tex", "--plot=c.pdf"]) == 0
    table = np.genfromtxt("c.csv", delimiter=",", names=True)[1::2]
    assert table["h1_eoc"] == pytest.approx(table["degree"], abs=0.05)
    assert table["l2_eoc"] == pytest.approx(table["degree"] + 1, abs=0.1)


def test_convergence_reproduces_the_paper(capsys):
    assert main(["convergence", "--exact", "t^2*(T-t)**(3/4)", "--cells", "512"]) == 0
    assert "3.26e-05    -  7.52e-02" in capsys.readouterr().out


def test_convergence_takes_a_derivative_that_holds_zero_times_infinity(capsys):
    assert main(["convergence", "--exact", "max(t-0.5,0)^0.75", "--mu", "0", "--cells", "1"]) == 0
    assert f"{np.sqrt(9 / 8 * 0.5**0.5 - 0.5**1.5):.2e}" in capsys.readouterr().out
