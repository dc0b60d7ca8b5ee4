"""Wave problems that several tests share, and their solution by the matrix exponential."""

from mpi4py import MPI

import basix
import numpy as np
import ufl
from dolfinx import fem, mesh
from scipy.linalg import expm

from tmu_fem import Source, WaveProblem


def box(dim, n, cell=None, comm=MPI.COMM_WORLD):
    if dim == 1:
        return mesh.create_unit_interval(comm, n)
    cell = mesh.CellType[cell or ("triangle" if dim == 2 else "tetrahedron")]
    create = mesh.create_unit_square if dim == 2 else mesh.create_unit_cube
    return create(comm, *[n] * dim, cell_type=cell)


def wall(V, value=0.0, where=lambda x: x[0] > -np.inf):
    dim = V.mesh.topology.dim - 1
    dofs = fem.locate_dofs_topological(V, dim, mesh.locate_entities_boundary(V.mesh, dim, where))
    if callable(value):
        return fem.dirichletbc(interpolant(V, value), dofs)
    return fem.dirichletbc(value + np.zeros(V.value_shape), dofs, V)


def left(x):
    return x[0] < 1e-12


def right(x):
    return x[0] > 1 - 1e-12


def interpolant(V, f):
    u = fem.Function(V)
    u.interpolate(f)
    return u


def bump(x, centre=(0.4, 0.55, 0.5), width=0.15, dim=1):
    return np.exp(-sum((x[i] - centre[i]) ** 2 for i in range(dim)) / width**2)


def elasticity(V):
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    strain = ufl.inner(ufl.sym(ufl.grad(u)), ufl.sym(ufl.grad(v)))
    return (2 * strain + 1.5 * ufl.div(u) * ufl.div(v)) * ufl.dx


def lumped(V):
    """The diagonal mass of Lagrange elements on intervals, quadrilaterals or hexahedra."""
    order, gll = 2 * V.ufl_element().degree - 1, basix.QuadratureType.gll
    points, weights = basix.make_quadrature(V.mesh.basix_cell(), order, gll)
    rule = {"quadrature_rule": "custom", "quadrature_points": points, "quadrature_weights": weights}
    return ufl.inner(ufl.TrialFunction(V), ufl.TestFunction(V)) * ufl.dx(metadata=rule)


def dense(form):
    form = fem.form(form)
    return (
        fem.assemble_matrix(form).to_dense() if form.rank == 2 else fem.assemble_vector(form).array
    )


def frames(sol, times, order=0):
    """Return the owned entries of u, or of a derivative, by time: far quicker than each sol(t)."""
    return sol._windows.vectors(np.asarray(times), order)


def distance_from_exponential(sol, K, M, fixed=(), u0=0.0, v0=0.0, b=0.0, rate=0.0, steps=301):
    """Return the error and the norm for M ü + K u = b cos(rate × t), with `fixed` dofs kept at u0.

    The exact states are taken at the midpoints of equal steps, which also integrate the norms.
    """
    n = len(K)
    free = np.setdiff1d(np.arange(n), fixed)
    system = np.zeros((2 * n + 2, 2 * n + 2))
    system[free, n + free] = 1
    forces = np.column_stack([-K, 0 * K, b + np.zeros(n), np.zeros(n)])
    system[n + free] = np.linalg.solve(M[np.ix_(free, free)], forces[free])
    system[-2, -1], system[-1, -2] = -rate, rate
    dt = sol.nodes[-1] / steps
    half = expm(system * dt / 2)
    state = half @ np.concatenate([u0 + np.zeros(n), v0 + np.zeros(n), [1, 0]])
    states, whole = [state], half @ half
    for _ in range(steps - 1):
        states.append(whole @ states[-1])
    u, v, _ = np.hsplit(np.array(states), [n, 2 * n])
    times = (np.arange(steps) + 0.5) * dt
    pairs = (u - frames(sol, times), v - frames(sol, times, 1)), (u, v)
    return tuple(np.sqrt(dt * np.sum(u @ K * u + v @ M * v)) for u, v in pairs)


K = 1.25 * np.pi


def standing_wave(V, T):
    """Return the problem with u = Π sin(πxᵢ) sin²(5πt/4), and that shape."""
    dim = V.mesh.topology.dim
    shape = ufl.product(ufl.sin(ufl.pi * x) for x in ufl.SpatialCoordinate(V.mesh))

    def signal(t):
        return 2 * K**2 * np.cos(2 * K * t) + dim * np.pi**2 * np.sin(K * t) ** 2

    return WaveProblem(V, T=T, bcs=[wall(V)], sources=[Source(shape, signal)]), shape


def pulse(t):
    return np.where((t > 0) & (t < 0.5), np.sin(2 * np.pi * t) ** 4, 0.0)


LINE = fem.functionspace(box(1, 4), ("P", 1))
