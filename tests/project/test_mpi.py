"""The cases in mpi_cases.py give the same numbers on 1 and 2 ranks, and their first ones on 3."""

import json
from pathlib import Path

import numpy as np
import pytest

RTOL = {
    "ode": 1e-10,
    "wave": 1e-8,
    "damping": 1e-7,
    "spacetime": 1e-7,
    "dirichlet_dofs": 1e-7,
    "stresses": 1e-9,
}
ON_THREE = {"ode": 3, "wave": 2, "damping": 2}  # results, or else one: 3 ranks on 2 cores are slow
CASES = Path(__file__).with_name("mpi_cases.py")


@pytest.mark.parametrize(("case", "rtol"), RTOL.items())
def test_one_two_and_three_ranks_agree(script, case, rtol):
    def results(ranks, count):
        printed = script(CASES, case, json.dumps(count), ranks=ranks)
        first, *others = json.loads(printed.splitlines()[-1])
        assert others == [first] * (ranks - 1)
        return first

    expected = results(1, None)
    for ranks, count in ((2, None), (3, ON_THREE.get(case, 1))):
        for serial, values in zip(expected[:count], results(ranks, count), strict=True):
            assert values == pytest.approx(serial, rel=0, abs=rtol * np.abs(serial).max())


def test_kept_results_and_dropped_meshes_on_two_ranks(script):
    script(CASES, "long_scripts", "null", ranks=2)


def test_the_command_line_speaks_once(python, tmp_path):
    words = "-m tmu_fem solve --load 2 --mu 0 --T 3 --cells 2 --csv u.csv"
    run = python(*words.split(), ranks=2, cwd=tmp_path)
    assert run.stdout.count("u(T) = 9\n") == 1 and (tmp_path / "u.csv").exists()
