import gc
import os
import subprocess

import pytest
from threadpoolctl import threadpool_limits

import tmu_fem  # noqa: F401  (loads MPI before any test imports DOLFINx)
from tests.support.compiled_forms import compile_plainly
from tests.support.ranks import TIMEOUT, Team, command, environment, run_here

os.environ.setdefault("MPLBACKEND", "agg")
# New processes keep their freed memory. glibc would map and clear each large array anew.
os.environ.setdefault("MALLOC_MMAP_THRESHOLD_", str(2**25))
os.environ.setdefault("MALLOC_TRIM_THRESHOLD_", str(2**28))

# These start first, so that no worker is left alone with a long file at the end.
LONGEST = [
    "tests/project/test_mpi.py",
    "tests/project/test_demos.py",
    "tests/wave/test_extra.py",
    "tests/spacetime/test_equations.py",
    "tests/spacetime/test_convergence.py",
    "tests/wave/test_error_estimate.py",
    "tests/adapt/test_estimate.py",
    "tests/wave/test_methods.py",
    "tests/problem/layer/test_sound.py",
    "tests/problem/layer/test_any_form.py",
    "tests/gradients/test_ranks.py",
    "tests/gradients/test_layer.py",
    "tests/adapt/test_refinement.py",
    "tests/problem/test_moving_loads.py",
    "tests/wave/test_resolution.py",
    "tests/runtime/test_one_rank_fails.py",
    "tests/project/test_docs.py",
    "tests/adapt/test_ranks.py",
    "tests/structures/test_harmonic.py",
    "tests/spacetime/test_adaptivity.py",
    "tests/wave/test_lumped_mass.py",
    "tests/spacetime/test_ranks.py",
    "tests/evolution/laguerre/test_method.py",
]


# These run only with --all. Each is the dearest of its feature's tests, most on several ranks.
DEAR = {
    "tests/adapt/test_ranks.py::test_several_ranks[2]",
    "tests/adapt/test_refinement.py::test_the_l_shape",
    "tests/problem/layer/test_any_form.py::test_a_force_in_an_elastic_space_meets_stokes",
    "tests/problem/layer/test_sound.py::test_a_ball_meets_free_space",
    "tests/project/test_mpi.py::test_kept_results_and_dropped_meshes_on_two_ranks",
    "tests/project/test_mpi.py::test_one_two_and_three_ranks_agree[dirichlet_dofs-1e-07]",
    "tests/project/test_mpi.py::test_one_two_and_three_ranks_agree[spacetime-1e-07]",
    "tests/results/outputs/test_ranks.py::test_outputs_on_several_ranks[3]",
    "tests/spacetime/test_equations.py::test_the_same_on_three_ranks",
    "tests/structures/test_harmonic.py::test_closed_forms[3]",
    "tests/wave/test_extra.py::test_the_breather[3]",
    "tests/wave/test_methods.py::test_they_agree[2]",
}


def pytest_addoption(parser):
    parser.addoption("--all", action="store_true", help="also run the dearest tests")


def pytest_configure(config):
    config.option.loadscopereorder = False  # xdist would sort the files by their number of tests


def pytest_collection_modifyitems(config, items):
    for item in items:
        if item.nodeid in DEAR and not config.getoption("--all"):
            item.add_marker(pytest.mark.skip(reason="runs with --all, as in make test-all"))
    place = {name: number for number, name in enumerate(LONGEST)}
    items.sort(key=lambda item: place.get(item.nodeid.partition("::")[0], len(place)))


def pytest_collection_finish():
    # Solves collect garbage now and then. Spare them the walk through all modules and tests.
    gc.freeze()
    compile_plainly()
    # Each worker has one core, and idle BLAS threads spin.
    threadpool_limits(1, user_api="blas")


@pytest.fixture(scope="session")
def python():
    """Run Python in a new process, on several ranks if asked. Where `script` will do, use that."""

    def run(*arguments, ranks=1, cwd=None, path=()):
        words, env = command(*arguments, ranks=ranks), environment(path)
        return subprocess.run(
            words, cwd=cwd, env=env, capture_output=True, text=True, timeout=TIMEOUT
        )

    return run


@pytest.fixture(scope="session")
def script(tmp_path_factory):
    """Run a file as `__main__` in a new folder, and return what its first rank prints.

    The test fails if any rank raises. Later scripts get the same processes, so undo any patch.
    """
    teams = {}

    def run(path, *arguments, ranks):
        job = str(path), arguments, str(tmp_path_factory.mktemp("script"))
        if ranks == 1:
            return run_here(*job)
        if ranks not in teams:
            teams[ranks] = Team(ranks)
        try:
            return teams[ranks].run(*job)
        except BaseException:
            teams.pop(ranks).close()
            raise

    yield run
    for status, complaints in [team.close() for team in teams.values()]:
        assert status == 0, complaints


@pytest.fixture
def rough_pictures(monkeypatch):
    """Nobody looks at these pictures, so they are not laid out, and have few ticks."""
    from matplotlib import rcParams
    from matplotlib.figure import Figure
    from matplotlib.ticker import Locator

    lay_out = Figure.set_layout_engine
    monkeypatch.setattr(Figure, "set_layout_engine", lambda self, *_, **__: lay_out(self, "none"))
    monkeypatch.setattr(Locator, "raise_if_exceeds", lambda _, ticks: ticks[:2])
    monkeypatch.setitem(rcParams, "axes.titley", 1.0)
