"""The cases in mpi_cases.py give the same numbers on 1, 2 and 3 ranks."""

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
CASES = Path(__file__).with_name("mpi_cases.py")


@pytest.mark.parametrize(("case", "rtol"), RTOL.items())
def test_one_two_and_three_ranks_agree(script, case, rtol):
    results = []
    for ranks in (1, 2, 3):
        first, *others = json.loads(script(CASES, case, ranks=ranks).splitlines()[-1])[case]
        assert others == [first] * (ranks - 1)
        results.append(first)
    for serial, *parallel in zip(*results, strict=True):
        for values in parallel:
            assert values == pytest.approx(serial, rel=0, abs=rtol * np.abs(serial).max())


def test_kept_results_and_dropped_meshes_on_two_ranks(script):
    script(CASES, "long_scripts", ranks=2)


def test_the_command_line_speaks_once(python, tmp_path):
    words = "-m tmu_fem solve --load 2 --mu 0 --T 3 --cells 2 --csv u.csv"
    run = python(*words.split(), ranks=2, cwd=tmp_path)
    assert run.stdout.count("u(T) = 9\n") == 1 and (tmp_path / "u.csv").exists()
