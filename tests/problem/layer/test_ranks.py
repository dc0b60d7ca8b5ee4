"""A PML gives the same numbers on 1, 2 and 3 ranks, over several windows of time."""

import json
import warnings

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import fem, mesh

from tmu_fem import PML, PointSource, Rayleigh, WaveProblem, solve_wave

LENGTH, OPEN_END, T, TOL = 2.0, 1.8, 3.0, 1e-4
MEMORY = 1e6  # so little that even this short run is cut into windows


def channel():
    """Drive a channel whose only layer is at one end, so that some ranks have none of it."""
    comm = MPI.COMM_WORLD
    domain = mesh.create_rectangle(comm, [[0, 0], [LENGTH, 0.2]], [30, 3])
    damping = [PML([[0, 0], [OPEN_END, 0.2]]), Rayleigh(0.05, 1e-4)]
    hum = PointSource([0.3, 0.07], lambda t: np.sin(20 * t) * np.tanh(t) ** 4)
    V = fem.functionspace(domain, ("P", 2))
    sol = solve_wave(WaveProblem(V, T=T, damping=damping, sources=hum), tol=TOL, max_memory=MEMORY)
    t, own = np.linspace(0, T, 97), np.arange(domain.topology.index_map(2).size_local)
    in_layer = mesh.compute_midpoints(domain, 2, own.astype(np.int32))[:, 0] > OPEN_END
    return {
        "traces": sol.at([[0.1, 0.1], [1.0, 0.2], [1.75, 0.05]], t).ravel().tolist(),
        "energy": sol.energy(t).tolist(),
        "windows": len(sol._windows.all),
        "layer cells": comm.allgather(int(in_layer.sum())),
    }


@pytest.fixture(scope="module")
def serial():
    return channel()


@pytest.mark.parametrize("ranks", [2, 3])
def test_ranks_agree_though_one_has_no_layer(script, serial, ranks):
    printed = script(__file__, ranks=ranks)
    found = json.loads(printed.splitlines()[-1])
    assert found["windows"] > 1 and min(found["layer cells"]) == 0
    for name in ("traces", "energy"):
        assert found[name] == pytest.approx(serial[name], abs=TOL * np.abs(serial[name]).max())


if __name__ == "__main__":
    warnings.simplefilter("error", UserWarning)
    warnings.filterwarnings("ignore", "the mesh is too coarse for the waves")
    result = channel()
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(result))
