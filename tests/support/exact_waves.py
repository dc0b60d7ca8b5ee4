"""Wave problems as `adapt_wave` wants them, with solutions in closed form, and true errors."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

from tests.support.waves import wall
from tmu_fem import Ricker, Source, WaveProblem
from tmu_fem.space.quadrature import Quadrature

STEP = 1e-30  # of the complex step, which differentiates without cancellation


def true_error(sol, u, norm="energy", stress=lambda x, gradient: gradient, times=40, degree=14):
    """Return the distance from u(x, t), for a unit density. `u` must take complex arguments.

    `stress` takes gradients with shape (components, dim, points).
    """
    V, T = sol(0).function_space, sol.nodes[-1]
    rule, dim = Quadrature(V.mesh, degree), V.mesh.topology.dim
    x, J = rule.x()[:dim], rule.jacobians()
    weights = (np.abs(np.linalg.det(J)) * rule.reference_weights).ravel()
    table, inverse = V.element.basix_element.tabulate(1, rule.points)[..., 0], np.linalg.inv(J)

    def sampled(f):
        nodal = f.x.array.reshape(-1, V.dofmap.bs)[V.dofmap.list[: len(J)]]
        values = np.einsum("dpn,cnk->dkcp", table, nodal, optimize=True)
        gradient = np.einsum("tkcp,cptg->kgcp", values[1:], inverse)
        return values[0].reshape(-1, weights.size), gradient.reshape(-1, dim, weights.size)

    square = 0.0
    for t, weight in zip(*np.polynomial.legendre.leggauss(times), strict=True):
        t, (values, gradient) = T * (t + 1) / 2, sampled(sol(T * (t + 1) / 2))
        if norm == "displacement":
            density = ((values - u(x, t)) ** 2).sum(axis=0)
        else:
            for axis, step in enumerate(1j * STEP * np.eye(dim)):
                gradient[:, axis] -= np.imag(u(x + step[:, None], t)) / STEP
            speed = sampled(sol.derivative(t))[0] - np.imag(u(x, t + 1j * STEP)) / STEP
            density = (speed**2).sum(axis=0) + (gradient * stress(x, gradient)).sum(axis=(0, 1))
        square += weight * T / 2 * density @ weights
    return np.sqrt(V.mesh.comm.allreduce(square))


def mode(dim, T=2.0, k=1, alpha=0.0, damping=None):
    """Return build and u for a standing wave in the unit box, with the damping αu̇."""
    omega = np.sqrt(dim * (k * np.pi) ** 2 - alpha**2 / 4)

    def u(x, t):
        ringing = np.cos(omega * t) + alpha / (2 * omega) * np.sin(omega * t)
        return np.prod(np.sin(k * np.pi * x[:dim]), axis=0) * np.exp(-alpha * t / 2) * ringing

    def build(V):
        terms = damping and damping(V)
        return WaveProblem(V, T=T, bcs=wall(V), u0=lambda x: u(x, 0), damping=terms)

    return build, u


def l_shape(n, dim=2):
    """Return [−1, 1]² without its lower right quarter; in 3D, times [0, 1]."""
    if dim == 2:
        whole = mesh.create_rectangle(MPI.COMM_WORLD, [[-1, -1], [1, 1]], [n, n])
    else:
        whole = mesh.create_box(MPI.COMM_WORLD, [[-1, -1, 0], [1, 1, 1]], [n, n, n // 2])
    cells = np.arange(whole.topology.index_map(dim).size_local, dtype=np.int32)
    x, y, _ = mesh.compute_midpoints(whole, dim, cells).T
    return mesh.create_submesh(whole, dim, cells[(x < 0) | (y > 0)])[0]


def shot(V):
    """The benchmark on the L-shape."""

    def shape(x):
        return np.exp(-((x[0] + 0.4) ** 2 + (x[1] - 0.3) ** 2) / (2 * 0.1**2))

    return WaveProblem(V, T=3, bcs=wall(V), sources=Source(shape, Ricker(1.5, 1.0)))


def distance_from_richer(sol, richer, norm="energy", times=60):
    """Return the distance from a solution whose space holds that of `sol`, for c = 1."""
    V, W, T = sol(0).function_space, richer(0).function_space, sol.nodes[-1]
    cells = np.arange(W.mesh.topology.index_map(W.mesh.topology.dim).size_local, dtype=np.int32)
    lookup = fem.create_interpolation_data(W, V, cells, padding=1e-12)
    w, embedded = fem.Function(W), fem.Function(W)
    squares = [fem.form(ufl.inner(f, f) * ufl.dx) for f in (w, ufl.grad(w))]

    def square(coarse, fine, order):
        embedded.interpolate_nonmatching(coarse, cells, lookup)
        w.x.array[:] = fine.x.array - embedded.x.array
        w.x.scatter_forward()
        return fem.assemble_scalar(squares[order])

    total, (points, weights) = 0.0, np.polynomial.legendre.leggauss(times)
    for t, weight in zip(T * (points + 1) / 2, T * weights / 2, strict=True):
        total += weight * square(sol(t), richer(t), int(norm == "energy"))
        if norm == "energy":
            total += weight * square(sol.derivative(t), richer.derivative(t), 0)
    return np.sqrt(V.mesh.comm.allreduce(total))
