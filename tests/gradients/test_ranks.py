"""Derivatives on a mesh that ranks share, and shots that they share out."""

import warnings

from mpi4py import MPI

import numpy as np
import pytest

from tests.gradients import cases, test_misfit, test_refusals
from tmu_fem import Misfit, PointSource, ResolutionWarning, Shot

# By ranks: the cases on a string, and those beside a layer.
CHOSEN = {2: (["initial data"], ["every_kind"]), 3: (["static"], [])}


@pytest.mark.parametrize("ranks", CHOSEN)
def test_on_ranks(script, ranks):
    assert script(__file__, ranks=ranks).strip() == "agreed"


def check_misfit(comm):
    """Shots that are shared out, and a shared mesh, give the same."""
    found, alone = [], test_misfit.rod(MPI.COMM_SELF)
    for (problem, controls, shots), sharing in ((alone, comm), (test_misfit.rod(comm), None)):
        with Misfit(problem, controls, shots, tol=1e-5, comm=sharing) as misfit:
            x = misfit.x * [1.1, 1.0, 0.9]
            found.append(np.hstack([*misfit(x), misfit.hessp(x, x)]))
    assert found[1] == pytest.approx(found[0], rel=1e-4)
    with pytest.raises(ValueError, match="whole mesh of its own"):
        Misfit(problem, controls, shots, comm=comm)

    problem, controls, (good, _) = alone
    bad = Shot(PointSource(7.0, 1.0), good.points, good.times, good.observed)
    misfit = Misfit(problem, controls, [good, bad], comm=comm)
    with misfit, pytest.raises(ValueError, match="outside the mesh"):
        misfit(misfit.x)


def main(comm):
    plain, layered = CHOSEN[comm.size]
    for every, names in ((cases.on_a_string(), plain), (cases.beside_a_layer(), layered)):
        for name in names:
            errors = cases.errors(every[name]())
            assert errors.max() < 10, (name, errors)
    if comm.size == 2:
        test_refusals.refuses_hidden_controls()
        check_misfit(comm)
    if comm.rank == 0:
        print("agreed")


if __name__ == "__main__":
    with warnings.catch_warnings(action="ignore", category=ResolutionWarning):
        main(MPI.COMM_WORLD)
