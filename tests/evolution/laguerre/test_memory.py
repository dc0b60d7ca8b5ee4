"""Memories on small matrices, over several windows, against the inverse Laplace transform."""

from dataclasses import replace

from mpi4py import MPI

import numpy as np
import pytest

from tests.support.dense_systems import Dense, Harmonic, Tolerance, chain, motion, operator
from tmu_fem.evolution.damping import Damping, Memory, Section, stretch
from tmu_fem.evolution.laguerre.method import Laguerre
from tmu_fem.evolution.workspace import Workspace
from tmu_fem.runtime.progress import Progress

N, T, RATE = 10, 24.0, 9.0
K, M = chain(N)
SIGMA = np.maximum(np.linspace(-8, 8, N), 0)
RELAXING = {"spring": -0.1, "strengths": np.array([0.1, 0.15]), "rates": np.array([2.0, 30.0])}


class Layer:
    """One block of the matrix Bᵀ B."""

    def __init__(self, A, sections):
        squares, vectors = np.linalg.eigh(A[5:, 5:])
        self.B = np.zeros((N, N))
        self.B[5:, 5:] = (vectors * np.sqrt(squares)) @ vectors.T / 3
        self.filters, self.touched = [sections], np.arange(N) >= 5

    def read(self, u):
        return [(self.B @ u)[None]]

    def spread(self, stresses):
        return self.B.T @ stresses[0][0]

    def matrix(self, weights, cleanup):
        return operator(self.B.T * weights[0] @ self.B, cleanup)

    def at(self, p):
        return self.B.T * stretch(self.filters[0], p[:, None])[:, None] @ self.B


@pytest.mark.parametrize("lumped", [False, True])
def test_memories_that_share_a_layer_or_a_matrix_add_up(cleanup, lumped):
    mass, load = np.diag(M.sum(axis=0)) if lumped else M, M @ np.linspace(1, 0, N)
    system = Dense(K, mass, T, held=[0], loads=[Harmonic(load, RATE, -np.pi / 2)]).system(cleanup)
    system.matrices.M.lumped = mass.diagonal()[1:] if lumped else None
    elastic = Layer(K, [Section(-SIGMA, SIGMA + 1), Section(-SIGMA / 2, SIGMA + 3)])
    inert = Layer(mass, [Section(SIGMA, 0 * SIGMA), Section(SIGMA / 2, 0 * SIGMA + 3)])
    terms = [
        (0.0, Memory(None, inert, inertia=1.0)),
        (0.0, Memory(None, inert, dashpot=0.3)),
        (0.0, Memory(None, elastic, spring=1.0)),
        (K, Memory(system.matrices.full_K, elastic, **RELAXING)),
        (K, Memory(system.matrices.full_K, None, strengths=np.ones(1) / 20, rates=np.ones(1))),
        (M, Memory(operator(M, cleanup), None, **RELAXING)),
    ]
    system = replace(system, damping=Damping(memories=[memory for _, memory in terms]))
    workspace = Workspace(system.matrices, None, cleanup)
    method = Laguerre(system, workspace, Progress(MPI.COMM_SELF, False))
    evolutions, _ = method.evolve(Tolerance(1e-6, memory=1e9, one_window=False))

    period, decay = 2 * T, 0.35
    p = decay + 2j * np.pi * (np.arange(10_000) + 0.5) / period
    A = p[:, None, None] ** 2 * mass + K
    for matrix, memory in terms:
        A += memory.g(p)[:, None, None] * (matrix + (memory.layer.at(p) if memory.layer else 0))
    transform = np.linalg.solve(A[:, 1:, 1:], load[1:]) * (RATE / (p**2 + RATE**2))[:, None]
    times = np.linspace(*evolutions[-1].span, 20)
    exact = 2 / period * (np.exp(np.outer(times, p)) @ transform).real
    found = motion(evolutions[-1], times)[0, :, 1:]
    assert len(evolutions) > 1 and np.abs(found - exact).max() < 1e-5 * np.abs(exact).max()
