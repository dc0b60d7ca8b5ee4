"""Random strings, beams and solids in any units, and their exact motion from a dense SVD.

With K = BᵀB, where B gives the weighted strains at quadrature points, the singular values of
B M^(−1/2) are the frequencies. Unlike the eigenvalues of K, they keep a slow mode by stiff ones.
"""

from dataclasses import dataclass
from functools import partial

from mpi4py import MPI

import basix
import numpy as np
import ufl
from dolfinx import fem, mesh
from scipy import linalg

from tests.support.waves import dense, frames, wall
from tmu_fem import Impulse, Piecewise, PointSource, Source, WaveProblem

KINDS = ("string", "beam", "plate", "block")
LOADS = ("smooth", "sudden", "point", "blow", "thrown", "released")


class Body:
    """A space, its strains, and its modes. `spring` is the stiffness of a bed that it rests on."""

    def __init__(self, kind, cells, length, E, rho, slenderness, held, spring=0.0):
        self.length, thickness = length, slenderness * length
        self.V = V = _space(kind, cells, length, thickness)
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)

        def constant(value):
            return fem.Constant(V.mesh, float(value))

        # The weights of the squares of the strains, and of the components of u.
        weights, inertia = [E], [rho] * V.value_size
        if kind == "beam":
            weights = [E * thickness**3 / 12, E * thickness / 3.12]
            inertia = [rho * thickness, rho * thickness**3 / 12]
        elif kind != "string":
            weights = [E / 1.3] * V.value_size**2 + [0.577 * E]
        weights += [spring * value for value in inertia]

        def strains(u):
            parts = [u] if kind == "string" else list(u)
            if kind == "string":
                return [u.dx(0), *parts]
            if kind == "beam":
                return [u[1].dx(0), u[0].dx(0) - u[1], *parts]
            strain = ufl.sym(ufl.grad(u))
            return [*(strain[i] for i in np.ndindex(strain.ufl_shape)), ufl.div(u), *parts]

        def product(weights, first, second):
            terms = zip(weights, first, second, strict=True)
            return sum(constant(w) * a * b for w, a, b in terms) * ufl.dx(degree=6)

        self.stiffness = product(weights, strains(u), strains(v))
        self.mass = product(inertia, *(strains(w)[-V.value_size :] for w in (u, v)))
        self.bcs = [wall(V, 0.0, lambda x: x[0] < 1e-9 * length)] if held else []
        self.strain_matrix = partial(_strain_matrix, V, strains(u), weights)
        self.M, self.B = dense(self.mass), self.strain_matrix()

        self.free = np.setdiff1d(np.arange(len(self.M)), [bc.dof_indices()[0] for bc in self.bcs])
        root = linalg.inv(linalg.cholesky(self.M[np.ix_(self.free, self.free)]))
        _, omega, rows = linalg.svd(self.B[:, self.free] @ root, full_matrices=False)
        self.omega = np.where(omega > 1e-14 * omega[0], omega, 0.0)[::-1]
        self.modes = np.zeros((len(self.M), omega.size))
        self.modes[self.free] = root @ rows[::-1].T

    def problem(self, T, **data):
        forms = {"stiffness": self.stiffness, "mass": self.mass}
        return WaveProblem(self.V, T=T, bcs=self.bcs, **forms, **data)

    def function(self, values):
        u = fem.Function(self.V)
        u.x.array[self.free] = values[self.free]
        return u


def _space(kind, cells, length, thickness):
    if kind in ("string", "beam"):
        line = mesh.create_interval(MPI.COMM_SELF, cells, [0, length])
        return fem.functionspace(line, ("P", 3, (2,)) if kind == "beam" else ("P", 3))
    if kind == "plate":
        corners = [[0, 0], [length, thickness]]
        plate = mesh.create_rectangle(MPI.COMM_SELF, corners, [cells // 3 + 1, 2])
        return fem.functionspace(plate, ("P", 2, (2,)))
    corners = [[0, 0, 0], [length, 2 * thickness, thickness]]
    block = mesh.create_box(MPI.COMM_SELF, corners, [cells // 3 + 1, 2, 2])
    return fem.functionspace(block, ("P", 1, (3,)))


def _strain_matrix(V, strains, weights, of_cells=1.0):
    points, rule = basix.make_quadrature(V.mesh.basix_cell(), 6 if V.mesh.topology.dim < 3 else 2)
    cells = np.arange(V.mesh.topology.index_map(V.mesh.topology.dim).size_local, dtype=np.int32)
    values, volumes = (
        fem.Expression(f, points, MPI.COMM_SELF).eval(V.mesh, cells)
        for f in (ufl.as_vector(strains), abs(ufl.JacobianDeterminant(V.mesh)))
    )
    values = values.reshape(cells.size, len(points), len(strains), -1)
    volumes = volumes.reshape(cells.size, -1) * rule * np.reshape(of_cells, (-1, 1))
    values *= np.sqrt(volumes[..., None] * weights)[..., None]
    size = V.dofmap.bs
    B = np.zeros((*values.shape[:3], size * V.dofmap.index_map.size_local))
    for k, nodes in enumerate(V.dofmap.list):
        B[k][..., (size * nodes[:, None] + np.arange(size)).ravel()] = values[k]
    return linalg.qr(B.reshape(-1, B.shape[-1]), mode="r")[0][: B.shape[-1]]


def response(kind, omega, t, rate):
    """Return y and y' (times, modes) for y'' + ω²y = a step, an impulse, or sin(rate t)."""
    t = np.maximum(t, 0)[:, None]
    sine = t * np.sinc(omega * t / np.pi)
    versine = t**2 / 2 * np.sinc(omega * t / (2 * np.pi)) ** 2
    if kind == "step":
        return versine, sine
    if kind == "impulse":
        return sine, np.cos(omega * t) * (t > 0)
    gap = omega**2 - rate**2
    return (np.sin(rate * t) - rate * sine) / gap, rate * (
        np.cos(rate * t) - np.cos(omega * t)
    ) / gap


@dataclass
class Draw:
    """A problem, with u = u0 + Σ modes × weights × the `response` that starts at `delay`."""

    name: str
    body: Body
    problem: WaveProblem
    kind: str
    weights: np.ndarray
    rate: float = 0.0
    delay: float = 0.0
    u0: np.ndarray | float = 0.0

    def exact(self, t):
        y = response(self.kind, self.body.omega, t - self.delay, self.rate)
        u, v = (part * self.weights @ self.body.modes.T for part in y)
        return self.u0 + u, v

    def cells(self, count):
        """Return the edges of cells, in each of which the error is sampled once."""
        return np.linspace(0, self.problem.T, count + 1)

    def distance(self, sol, norm, count=400):
        """Return the true error, and the part of it that the rounding of u itself explains."""
        body, edges = self.body, self.cells(count)
        dt = np.diff(edges)
        t = edges[:-1] + dt * np.random.default_rng(0).random(dt.size)
        u, v = self.exact(t)
        du = u - frames(sol, t)
        size = np.sqrt(np.sum(dt @ (u @ body.M * u)))
        if norm == "displacement":
            return np.sqrt(np.sum(dt @ (du @ body.M * du))), 1e-12 * size
        dv = v - frames(sol, t, 1)
        square = np.sum(dt @ (dv @ body.M * dv)) + np.sum(dt @ (du @ body.B.T) ** 2)
        return np.sqrt(square), 1e-14 * body.omega[-1] * size


def draw(seed, most_cells=30):
    """Return a random problem: each of its units spans 12 orders of magnitude."""
    rng = np.random.default_rng(seed)
    kind, load = KINDS[seed % len(KINDS)], LOADS[rng.integers(len(LOADS))]
    length, E, rho, force = 10.0 ** rng.uniform([-6, 0, -6, -6], [6, 12, 6, 6])
    slenderness = 10 ** rng.uniform(-4 if kind == "beam" else -2.5, -0.7)
    support = rng.choice(["held", "held", "free", "spring"])
    bending = E / rho / length**2 * (1 if kind == "string" else slenderness**2)
    spring = bending * 10 ** rng.uniform(-8, 0) * (support == "spring")
    cells = int(rng.integers(4, most_cells))
    body = Body(kind, cells, length, E, rho, slenderness, support == "held", spring)
    V, omega, modes = body.V, body.omega, body.modes

    # A few periods of the slowest mode; or, where nothing rings, far more than that.
    slowest = omega[omega > 0][0]
    T = 2 * np.pi / slowest * 10 ** rng.uniform(-0.5, 1)
    if support == "free" and load in ("thrown", "smooth") and rng.random() < 0.5:
        T *= 10 ** rng.uniform(0, 5)
        shape = modes[:, omega == 0] @ rng.normal(size=(omega == 0).sum())
    else:
        x = np.repeat(V.tabulate_dof_coordinates()[:, 0], V.value_size) / length
        scales = [1, 1 / length] if kind == "beam" else rng.normal(size=V.value_size)
        shape = x**2 * np.cos(rng.uniform(0, 6) * x) * np.resize(scales, x.size)
    shape = body.function(force * shape / np.abs(shape).max())
    b = body.M @ shape.x.array
    name = f"{support} {kind}, {load}, {omega.size} unknowns, top ωT = {omega[-1] * T:.0e}"

    def done(response, b, data, **details):
        return Draw(name, body, body.problem(T, **data), response, b @ modes, **details)

    if load == "thrown":
        return done("impulse", b, {"v0": shape})
    if load == "released":
        u0 = shape.x.array.copy()
        released = done("step", b, {"u0": shape}, u0=u0)
        released.weights *= -(omega**2)
        return released
    form = ufl.action(body.mass, shape)
    if load == "smooth":
        rate = 10 ** rng.uniform(0, 2) / T
        return done("sine", b, {"sources": Source(form, lambda t: np.sin(rate * t))}, rate=rate)
    delay = rng.choice([0, rng.uniform(0, 0.8 * T)])
    step = Piecewise(lambda t: 1.0 * (t > delay), [delay])
    if load == "sudden":
        return done("step", b, {"sources": Source(form, step)}, delay=delay)
    node = rng.choice(body.free) // V.value_size
    direction = force * (np.array([1, 0]) if kind == "beam" else rng.normal(size=V.value_size))
    b = np.zeros(len(b))
    b[V.value_size * node + np.arange(V.value_size)] = direction
    x = V.tabulate_dof_coordinates()[node]
    signal = Impulse(delay) if load == "blow" else step
    source = (
        PointSource(x, signal, direction)
        if V.value_shape
        else PointSource(x, direction[0] * Piecewise(signal, []))
    )
    return done("impulse" if load == "blow" else "step", b, {"sources": source}, delay=delay)


def steel_strip(thickness, cells):
    """Return a cantilever of 1 m that is let go from 1 mm, and its tip by Euler and Bernoulli."""
    V = _space("beam", cells, 1.0, thickness)
    (w, a), (v, b) = ufl.TrialFunction(V), ufl.TestFunction(V)
    area, inertia = (fem.Constant(V.mesh, value) for value in (thickness, thickness**3 / 12))
    stiffness = 210e9 * (inertia * a.dx(0) * b.dx(0) + area / 3.12 * (w.dx(0) - a) * (v.dx(0) - b))
    roots = np.append([1.8751040687, 4.694091133, 7.8547574382], np.arange(3.5, 200) * np.pi)
    omega = roots**2 * thickness * np.sqrt(210e9 / 7850 / 12)
    problem = WaveProblem(
        V,
        T=4 * np.pi / omega[0],
        stiffness=stiffness * ufl.dx,
        mass=7850 * (area * w * v + inertia * a * b) * ufl.dx,
        bcs=[wall(V, 0.0, lambda x: x[0] == 0)],
        u0=lambda x: 5e-4 * np.array([3 * x[0] ** 2 - x[0] ** 3, 6 * x[0] - 3 * x[0] ** 2]),
    )
    return problem, lambda t: 12e-3 * np.cos(np.outer(t, omega)) @ roots**-4
