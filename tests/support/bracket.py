"""A steel bracket with a clamp, a shaken end and loads, and its motion by dense matrices."""

from functools import cache

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

from tests.support.dense_systems import Dense, Harmonic
from tests.support.waves import dense, interpolant, left, wall
from tmu_fem import DrivenBoundary, ModalDamping, Rayleigh, Source, WaveProblem

LENGTH, HEIGHT, T = 2.0, 0.5, 2e-3
YOUNG, POISSON, DENSITY = 2.1e11, 0.3, 7850.0
SHAKE, PUSH = 2100.0, 5300.0  # angular frequencies
ALPHA, BETA, RATIO = 300.0, 2e-6, 0.05
DAMPINGS = ["none", "rayleigh", "modal", "form"]


def stress(u):
    dilation = POISSON / (1 - 2 * POISSON) * ufl.div(u) * ufl.Identity(2)
    return YOUNG / (1 + POISSON) * (ufl.sym(ufl.grad(u)) + dilation)


class Bracket:
    def __init__(self, comm=MPI.COMM_WORLD):
        domain = mesh.create_rectangle(comm, [[0, 0], [LENGTH, HEIGHT]], [6, 2])
        self.V = V = fem.functionspace(domain, ("P", 1, (2,)))
        u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(domain)
        self.stiffness = ufl.inner(stress(u), ufl.grad(v)) * ufl.dx
        self.mass = DENSITY * ufl.inner(u, v) * ufl.dx
        self.dashpots = 1e7 * (1 + x[0]) * u[1] * v[1] * ufl.ds
        self.load = 1e8 * (v[0] + 2 * v[1]) * ufl.dx
        self.clamp = wall(V, 0.0, left)
        self.end = wall(V, np.array([1e-4, 3e-4]), lambda x: x[0] > LENGTH - 1e-9)

    def problem(self, damping="none", **more):
        dampings = [None, Rayleigh(ALPHA, BETA), ModalDamping(RATIO), self.dashpots]
        sources = [
            Source(self.load, lambda t: np.cos(PUSH * t)),
            DrivenBoundary(self.end, lambda t: np.sin(SHAKE * t)),
        ]
        arguments = {"stiffness": self.stiffness, "mass": self.mass, "sources": sources, **more}
        chosen = dampings[DAMPINGS.index(damping)]
        return WaveProblem(self.V, T=T, damping=chosen, bcs=[self.clamp], **arguments)


@cache
def twin():
    """The same on this rank alone."""
    return Bracket(MPI.COMM_SELF)


def exact(damping, times):
    """Return u, u̇, ü and the supports' forces, each with shape (times, the twin's nodes, 2)."""
    body = twin()
    K, M, b = dense(body.stiffness), dense(body.mass), dense(body.load)
    held = [*body.clamp.dof_indices()[0], *body.end.dof_indices()[0]]
    shape = interpolant(body.V, lambda x: 0 * x[:2]).x.array
    body.end.set(shape)
    arguments = {
        "rayleigh": {"rayleigh": (ALPHA, BETA)},
        "modal": {"ratio": RATIO},
        "form": {"C": dense(body.dashpots)},
    }
    loads, drivers = [Harmonic(b, PUSH)], [Harmonic(shape, SHAKE, -np.pi / 2)]
    system = Dense(K, M, T, held=held, loads=loads, drivers=drivers, **arguments.get(damping, {}))
    free, C = system.free, system.damping()
    if damping == "modal":  # the supports take the damping's force, as they would a static load
        C[~free] = K[np.ix_(~free, free)] @ np.linalg.solve(K[np.ix_(free, free)], C[free])

    u, v = system.exact(times)
    a = -(SHAKE**2) * np.outer(np.sin(SHAKE * times), shape)
    force = np.outer(np.cos(PUSH * times), b) - u @ K - v @ C.T
    a[:, free] = np.linalg.solve(M[np.ix_(free, free)], (force - a @ M)[:, free].T).T
    return np.reshape([u, v, a, a @ M - force], (4, times.size, -1, 2))
