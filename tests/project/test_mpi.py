"""The cases in mpi_cases.py give the same numbers on 1, 2 and 3 ranks."""

import json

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
LAUNCH = "-m", "mpi4py", "-m", "tests.project.mpi_cases"


@pytest.fixture(scope="module")
def runs(request, python, tmp_path_factory):
    """Launch once for each number of ranks, with all the cases that were selected."""
    tests = [item for item in request.session.items if "runs" in item.fixturenames]
    cases = [item.callspec.params["case"] for item in tests if item.path == request.path]
    folder = tmp_path_factory.mktemp("mpi")
    return {ranks: python(*LAUNCH, *cases, ranks=ranks, cwd=folder) for ranks in (1, 2, 3)}


@pytest.mark.parametrize(("case", "rtol"), RTOL.items())
def test_one_two_and_three_ranks_agree(runs, case, rtol):
    results = []
    for ranks, run in runs.items():
        assert run.returncode == 0, run.stderr
        first, *others = json.loads(run.stdout.splitlines()[-1])[case]
        assert others == [first] * (ranks - 1)
        results.append(first)
    for serial, *parallel in zip(*results, strict=True):
        for values in parallel:
            assert values == pytest.approx(serial, rel=0, abs=rtol * np.abs(serial).max())


def test_kept_results_and_dropped_meshes_on_two_ranks(python):
    run = python(*LAUNCH, "long_scripts", ranks=2)
    assert run.returncode == 0, run.stderr


def test_the_command_line_speaks_once(python, tmp_path):
    words = "-m tmu_fem solve --load 2 --mu 0 --T 3 --cells 2 --csv u.csv"
    run = python(*words.split(), ranks=2, cwd=tmp_path)
    assert run.stdout.count("u(T) = 9\n") == 1 and (tmp_path / "u.csv").exists()
