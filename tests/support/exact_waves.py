"""Wave problems as `adapt_wave` wants them, with solutions in closed form, and true errors."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

from tests.support.waves import wall
from tmu_fem import Ricker, Source, WaveProblem
from tmu_fem.space.quadrature import Quadrature

STEP = 1e-30  # of the complex step, which differentiates without cancellation
LAME, SHEAR, DENSITY = 121e9, 80.8e9, 7850.0


def true_error(sol, u, norm="energy", stress=lambda x, g: g, times=40, degree=14, end=np.inf):
    """Return the distance from u(x, t), for a unit density. `u` must take complex arguments.

    `stress` takes gradients with shape (components, dim, points). Only x[0] < `end` counts.
    """
    V, T = sol(0).function_space, sol.nodes[-1]
    rule, dim = Quadrature(V.mesh, degree), V.mesh.topology.dim
    x, J = rule.x()[:dim], rule.jacobians()
    weights = (np.abs(np.linalg.det(J)) * rule.reference_weights).ravel() * (x[0] < end)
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


def gauss(s, width=0.05):
    return np.exp(-((s / width) ** 2))


def interface(slow=0.5):
    """Return build, u and the stress for a pulse that meets a slower half at x = 1/2."""
    reflected = (1 - slow) / (1 + slow)

    def c(x):
        return np.where(x[0].real < 0.5, 1.0, slow)

    def u(x, t):
        before = gauss(x[0] - 0.25 - t) + reflected * gauss(0.75 - x[0] - t)
        after = (1 + reflected) * gauss(0.25 + (x[0] - 0.5) / slow - t)
        return np.where(x[0].real < 0.5, before, after)

    def build(V):
        data = {"u0": lambda x: u(x, 0), "v0": lambda x: u(x, 1j * STEP).imag / STEP}
        return WaveProblem(V, T=0.45, c=c, **data)

    return build, u, lambda x, gradient: c(x) ** 2 * gradient


def plucked(T=0.5, peak=0.3):
    """Return build and u for a string whose kinks travel."""

    def hat(s):
        s = s - 2 * np.floor((s.real + peak) / 2)
        return np.where(s.real < peak, s / peak, (1 - s) / (1 - peak))

    def u(x, t):
        return (hat(x[0] - t) + hat(x[0] + t)) / 2

    return lambda V: WaveProblem(V, T=T, bcs=wall(V), u0=lambda x: u(x, 0)), u


def steel_plate(T=5e-4):
    """Return build, u and stress / density for a P and an S wave between sliding walls."""

    def u(x, t):
        (sx, sy), (cx, cy) = np.sin(np.pi * x[:2]), np.cos(np.pi * x[:2])
        P, S = np.cos(np.pi * np.sqrt(2 * np.array([LAME + 2 * SHEAR, SHEAR]) / DENSITY) * t)
        return 1e-4 * np.array([sx * cy * (P + S), cx * sy * (P - S)])

    def stress(x, gradient):
        pressure = LAME * np.trace(gradient) * np.eye(2)[..., None]
        return (SHEAR * (gradient + gradient.swapaxes(0, 1)) + pressure) / DENSITY

    def build(V):
        bcs = []
        for axis in range(2):
            facets = mesh.locate_entities_boundary(V.mesh, 1, lambda x, i=axis: x[i] % 1 == 0)
            dofs = fem.locate_dofs_topological(V.sub(axis), 1, facets)
            bcs.append(fem.dirichletbc(0.0, dofs, V.sub(axis)))
        return WaveProblem(V, T=T, bcs=bcs, u0=lambda x: u(x, 0), **steel(V))

    return build, u, stress


def steel(V):
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    strains = ufl.inner(ufl.sym(ufl.grad(u)), ufl.sym(ufl.grad(v)))
    stiffness = (2 * SHEAR * strains + LAME * ufl.div(u) * ufl.div(v)) * ufl.dx
    return {"stiffness": stiffness, "mass": DENSITY * ufl.inner(u, v) * ufl.dx}


def from_a_point(centre, signal):
    """Return u for a point source in the open plane."""

    def u(x, t):
        radii = np.geomspace(1e-7, 2.0, 1500)
        steps = np.arccosh(np.maximum(t / radii, 1.0)) / 800
        delays = radii * np.cosh(np.outer(np.arange(800) + 0.5, steps))
        values = steps * signal(t - delays).sum(axis=0) / (2 * np.pi)
        return np.interp(np.log(np.hypot(*(x.T - centre).T)), np.log(radii), values)

    return u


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
