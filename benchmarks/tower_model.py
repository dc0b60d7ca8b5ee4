"""A concrete tower under its weight and an earthquake, and its modal superposition by SLEPc."""

from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, geometry
from dolfinx.fem.petsc import assemble_matrix
from scipy import signal

from tmu_fem import ModalDamping, Samples, Source, WaveProblem
from tmu_fem.runtime.checks import Array

YOUNG, POISSON, DENSITY, HEIGHT, GRAVITY, RATIO = 3e10, 0.2, 2400.0, 40.0, 9.80665, 0.05
CELL_SIZE = 0.85  # for about 38,000 unknowns; 1.6 gives 11,000
SAMPLES, STEP = 16_396, 0.005


def record(seed: int = 0) -> Samples:
    """Return a ground's acceleration: noise from 0.3 to 10 Hz that swells and fades, to 0.1 g."""
    t = STEP * np.arange(SAMPLES)
    band = signal.butter(3, [0.3, 10], "bandpass", fs=1 / STEP, output="sos")
    a = signal.sosfilt(band, np.random.default_rng(seed).standard_normal(SAMPLES))
    a *= t**4 * np.exp(-t / 4)
    return Samples(t, 0.1 * GRAVITY * a / np.abs(a).max())


def stress(u: Any) -> Any:
    dilatation = POISSON / (1 - 2 * POISSON) * ufl.div(u) * ufl.Identity(3)
    return YOUNG / (1 + POISSON) * (ufl.sym(ufl.grad(u)) + dilatation)


@dataclass
class Tower:
    V: fem.FunctionSpace
    stiffness: ufl.Form
    mass: ufl.Form
    inertia: ufl.Form  # the load of a unit acceleration of the ground
    weight: ufl.Form
    clamp: fem.DirichletBC

    def sources(self, ground: Samples) -> list[Source]:
        return [Source(self.inertia, ground), Source(self.weight, 1.0)]

    def problem(self, ground: Samples) -> WaveProblem:
        return WaveProblem(
            self.V,
            T=ground.times[-1],
            stiffness=self.stiffness,
            mass=self.mass,
            damping=ModalDamping(RATIO),
            bcs=[self.clamp],
            sources=self.sources(ground),
            u0="static",
        )


def tower(cell_size: float = CELL_SIZE) -> Tower:
    """Return a tapered tube with a door and a solid head, on quadratic tetrahedra. Needs Gmsh."""
    import gmsh
    from dolfinx.io.gmsh import model_to_mesh

    gmsh.initialize(interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    gmsh.option.setNumber("Mesh.MeshSizeMax", cell_size)
    cad = gmsh.model.occ
    outside = cad.addCone(0, 0, 0, 0, 0, HEIGHT, 3.0, 2.0)
    shaft, door = (
        cad.addCone(0, 0, 0, 0, 0, HEIGHT - 2, 2.4, 1.5),
        cad.addBox(1, -0.4, 1, 3, 1.6, 3),
    )
    solids, _ = cad.cut([(3, outside)], [(3, shaft), (3, door)])
    cad.synchronize()
    gmsh.model.addPhysicalGroup(3, [tag for _, tag in solids], 1)
    gmsh.model.mesh.generate(3)
    mesh = model_to_mesh(gmsh.model, MPI.COMM_SELF, 0).mesh
    gmsh.finalize()

    V = fem.functionspace(mesh, ("Lagrange", 2, (3,)))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    base = fem.locate_dofs_geometrical(V, lambda x: np.abs(x[2]) < 1e-9)
    return Tower(
        V,
        stiffness=ufl.inner(stress(u), ufl.sym(ufl.grad(v))) * ufl.dx,
        mass=DENSITY * ufl.inner(u, v) * ufl.dx,
        inertia=-DENSITY * v[0] * ufl.dx,
        weight=-DENSITY * GRAVITY * v[2] * ufl.dx,
        clamp=fem.dirichletbc(np.zeros(3), base, V),
    )


def oscillator(omega: float, load: Samples) -> tuple[Array, Array]:
    """Return u and u' at the even samples of a load that starts from zero, by `lfilter`."""
    system = [[0, 1], [-(omega**2), -2 * RATIO * omega]], [[0], [1]], np.eye(2), np.zeros((2, 1))
    discrete = signal.cont2discrete(tuple(map(np.array, system)), load.times[1], "foh")
    numerators, denominator = signal.ss2tf(*discrete[:4])
    u, du = (signal.lfilter(row, denominator, load.values) for row in numerators)
    return u, du


class Modes:
    """The `count` lowest modes, and the static answers to the two loads, from one factor."""

    def __init__(self, model: Tower, count: int) -> None:
        from slepc4py import SLEPc

        K = assemble_matrix(fem.form(model.stiffness), bcs=[model.clamp])
        M = assemble_matrix(fem.form(model.mass), bcs=[model.clamp], diag=0.0)
        K.assemble()
        M.assemble()
        eps = SLEPc.EPS().create(K.comm)
        eps.setOperators(K, M)
        eps.setProblemType(SLEPc.EPS.ProblemType.GHEP)
        eps.setDimensions(count)
        eps.setTarget(0)
        eps.setWhichEigenpairs(SLEPc.EPS.Which.TARGET_MAGNITUDE)
        eps.getST().setType("sinvert")
        ksp = eps.getST().getKSP()
        ksp.setType("preonly")
        ksp.getPC().setType("cholesky")
        ksp.getPC().setFactorSolverType("mumps")
        eps.solve()

        x, y = K.createVecs()
        self.omega, self._shapes = np.empty(count), np.empty((count, x.size))
        for k in range(count):
            self.omega[k] = np.sqrt(eps.getEigenpair(k, x).real)
            M.mult(x, y)
            self._shapes[k] = x.array / np.sqrt(x.dot(y))

        def static(form: ufl.Form) -> tuple[Array, Array]:
            y.array[:] = fem.assemble_vector(fem.form(form)).array
            y.array[model.clamp.dof_indices()[0]] = 0
            ksp.solve(y, x)
            return x.array.copy(), self._shapes @ y.array

        self._leaning, self._shares = static(model.inertia)
        self._sagging, _ = static(model.weight)
        for thing in (eps, K, M):
            thing.destroy()

    def factors(self, ground: Samples, count: int | None = None) -> tuple[Array, Array]:
        """Return shapes (n, dofs), and their amplitudes and rates (2, n, times).

        They are the first `count` modes, the static rest of the others, and the sag by the weight.
        """
        omega, shares, modes = self.omega[:count], self._shares[:count], self._shapes[:count]
        rest, ones = self._leaning - (shares / omega**2) @ modes, np.ones(ground.times.size)
        rows = [g * np.array(oscillator(w, ground)) for w, g in zip(omega, shares, strict=True)]
        rows += [[ground.values, np.gradient(ground.values, ground.times)], [ones, 0 * ones]]
        return np.vstack([modes, rest, self._sagging]), np.swapaxes(rows, 0, 1)


def at_point(V: fem.FunctionSpace, shapes: Array, point: Array) -> Array:
    """Return the values (3, n) of shapes at a point."""
    tree, points = geometry.bb_tree(V.mesh, 3, padding=1e-9), point[None]
    near = geometry.compute_collisions_points(tree, points)
    cell = geometry.compute_colliding_cells(V.mesh, near, points).links(0)[:1]
    field, values = fem.Function(V), []
    for shape in shapes:
        field.x.array[:] = shape
        values.append(np.ravel(field.eval(points, cell)))
    return np.transpose(values)
