"""Equations with closed forms, and with their energies on space-time written out by hand."""

from collections.abc import Callable
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import cos, pi, sin

from tests.support.meshes import slab
from tests.support.waves import box, interpolant, left, right, wall
from tmu_fem import DrivenBoundary, ModalDamping, Rayleigh, Source, WaveProblem

DX, DS = ufl.dx(degree=10), ufl.ds(degree=10)


def plain(e, *_):
    return ufl.inner(ufl.grad(e), ufl.grad(e)) * DX


class Equation(NamedTuple):
    problem: WaveProblem
    exact: Callable  # of the coordinates, time last
    energy: Callable = plain  # of a field and the coordinates
    ends: tuple = (0, 1)

    def mesh(self, n):
        result = slab([n] * (self.problem.V.mesh.topology.dim + 1), self.problem.T)
        result.geometry.x[:, 0] = np.interp(result.geometry.x[:, 0], (0, 1), self.ends)
        return result

    def measured(self, sol):
        """Return the true error, and the norm of u_h."""
        u = sol.function
        domain = u.function_space.mesh
        x = ufl.SpatialCoordinate(domain)
        share = fem.Constant(domain, 1.0)
        form = fem.form(self.energy(u - share * self.exact(*x), *x))
        for share.value in (1.0, 0.0):
            yield np.sqrt(domain.comm.allreduce(fem.assemble_scalar(form)))


def setting(domain=None, shape=(), degree=6):
    V = fem.functionspace(domain or box(1, 6), ("P", degree, shape))
    return V, ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)


def right_side(domain):
    dim = domain.topology.dim - 1
    facets = mesh.locate_entities_boundary(domain, dim, right)
    return ufl.ds(1, domain=domain, subdomain_data=mesh.meshtags(domain, dim, facets, 1))


def on_right(x):
    return ufl.conditional(x > 1 - 1e-12, 1, 0)


def layers():
    """Speeds 1 and 2, with the stiffness by tags and the density as a function."""
    V, u, v, (x,) = setting()
    cells = np.arange(V.mesh.topology.index_map(1).size_local, dtype=np.int32)
    numbers = 1 + (mesh.compute_midpoints(V.mesh, 1, cells)[:, 0] > 0.5).astype(np.int32)
    dx = ufl.dx(subdomain_data=mesh.meshtags(V.mesh, 1, cells, numbers))
    rho = interpolant(fem.functionspace(V.mesh, ("DG", 0)), lambda x: 1 + 2 * (x[0] > 0.5))
    stiffness = u.dx(0) * v.dx(0) * dx(1) + fem.Constant(V.mesh, 12.0) * u.dx(0) * v.dx(0) * dx(2)

    def exact(x, t):
        shape = ufl.conditional(x < 0.5, sin(2 * pi * (x - 0.5)), sin(pi * (x - 0.5)) / 6)
        return shape * sin(2 * pi * t)

    def energy(e, x, t):
        kinetic, elastic = e.dx(1) ** 2, e.dx(0) ** 2
        return ufl.conditional(x < 0.5, kinetic + elastic, 3 * kinetic + 12 * elastic) * DX

    data = {"stiffness": stiffness, "mass": rho * u * v * ufl.dx, "bcs": wall(V, 0.0, left)}
    return Equation(WaveProblem(V, T=0.7, v0=2 * pi * exact(x, 0.25), **data), exact, energy)


def klein_gordon():
    V, u, v, (x,) = setting()
    stiffness = (u.dx(0) * v.dx(0) + 9 * u * v) * ufl.dx
    return Equation(
        WaveProblem(V, T=1, stiffness=stiffness, bcs=wall(V), u0=sin(pi * x)),
        lambda x, t: sin(pi * x) * cos(np.hypot(pi, 3) * t),
        lambda e, x, t: plain(e) + 9 * e**2 * DX,
    )


def coupled_strings():
    V, u, v, (x,) = setting(shape=(2,))
    stiffness = (ufl.inner(u.dx(0), v.dx(0)) + 8 * (u[0] - u[1]) * (v[0] - v[1])) * ufl.dx

    def exact(x, t):
        together, apart = cos(pi * t), cos(np.hypot(pi, 4) * t)
        return sin(pi * x) * ufl.as_vector([together + apart, together - apart])

    problem = WaveProblem(V, T=1, stiffness=stiffness, bcs=wall(V), u0=exact(x, 0))
    return Equation(problem, exact, lambda e, x, t: plain(e) + 8 * (e[0] - e[1]) ** 2 * DX)


def mass_on_a_spring():
    V, u, v, (x,) = setting()
    end, spring = right_side(V.mesh), 2 - 2 / np.tan(2)
    stiffness = u.dx(0) * v.dx(0) * ufl.dx + spring * u * v * end
    data = {"stiffness": stiffness, "mass": u * v * ufl.dx + u * v / 2 * end}
    return Equation(
        WaveProblem(V, T=1, bcs=wall(V, 0.0, left), u0=sin(2 * x), **data),
        lambda x, t: sin(2 * x) * cos(2 * t),
        lambda e, x, t: plain(e) + on_right(x) * (spring * e**2 + e.dx(1) ** 2 / 2) * DS,
    )


def damped_string():
    """Each kind of damping takes a third of the decay."""
    V, u, v, (x,) = setting()
    damping = [Rayleigh(0.2, 0.2 / pi**2), ModalDamping(0.2 / pi), 0.4 * u * v * ufl.dx]
    omega = np.sqrt(pi**2 - 0.6**2)
    problem = WaveProblem(V, T=1, damping=damping, bcs=wall(V), v0=omega * sin(pi * x))
    return Equation(problem, lambda x, t: sin(pi * x) * ufl.exp(-0.6 * t) * sin(omega * t))


def impedance_ends():
    """From arXiv:2312.07268."""
    V, u, v, (x,) = setting(mesh.create_interval(MPI.COMM_WORLD, 6, [-1, 1]))
    sources = [
        Source(cos(pi * x) + 1, lambda t: 2 * np.cos(2 * t)),
        Source(pi**2 * cos(pi * x), lambda t: np.sin(t) ** 2),
    ]
    problem = WaveProblem(V, T=1, damping=u * v * ufl.ds, sources=sources)
    return Equation(problem, lambda x, t: sin(t) ** 2 * (cos(pi * x) + 1), ends=(-1, 1))


def outgoing_wave():
    V, u, v, (x,) = setting()
    driven = DrivenBoundary(wall(V, 1.0, left), lambda t: np.sin(3 * t))
    data = {"u0": -sin(3 * x), "v0": 3 * cos(3 * x), "damping": u * v * right_side(V.mesh)}
    return Equation(WaveProblem(V, T=1, bcs=driven, **data), lambda x, t: sin(3 * (t - x)))


def cubic_string():
    """The extra term is in the propagator, and not in the energy."""
    V, _, _, (x,) = setting()
    source = Source(5 * sin(pi * x) ** 3, lambda t: np.cos(pi * t) ** 3)
    data = {"extra": lambda t, u, du, v: 5 * u**3 * v * ufl.dx, "sources": source}
    problem = WaveProblem(V, T=1, bcs=wall(V), u0=sin(pi * x), **data)
    return Equation(problem, lambda x, t: sin(pi * x) * cos(pi * t))


def steel_on_rollers():
    """A pressure wave in a square metre, in seconds. Each side holds one component."""
    V, u, v, (x, y) = setting(box(2, 2, "quadrilateral"), (2,))
    rho, lam, mu = 7850.0, 1.15e11, 7.7e10
    omega = pi * np.sqrt(2 * (lam + 2 * mu) / rho)

    def strain_energy(F, G):
        return 2 * mu * ufl.inner(ufl.sym(F), ufl.sym(G)) + lam * ufl.tr(F) * ufl.tr(G)

    def exact(x, y, t):
        shape = ufl.as_vector([sin(pi * x) * cos(pi * y), cos(pi * x) * sin(pi * y)])
        return 1e-5 * shape * cos(omega * t)

    def energy(e, *_):
        F = ufl.as_matrix([[e[i].dx(j) for j in range(2)] for i in range(2)])
        return (rho * e.dx(2) ** 2 + strain_energy(F, F)) * DX

    bcs = []
    for k in range(2):
        facets = mesh.locate_entities_boundary(V.mesh, 1, lambda x, k=k: x[k] % 1 == 0)
        bcs.append(fem.dirichletbc(0.0, fem.locate_dofs_topological(V.sub(k), 1, facets), V.sub(k)))
    data = {"stiffness": strain_energy(ufl.grad(u), ufl.grad(v)) * ufl.dx, "bcs": bcs}
    data |= {"mass": rho * ufl.dot(u, v) * ufl.dx, "u0": exact(x, y, 0)}
    return Equation(WaveProblem(V, T=1e-4, **data), exact, energy)


def membrane_on_springs():
    """Klein-Gordon, with springs along one side, which the normal picks."""
    V, u, v, (x, y) = setting(box(2, 2))
    spring, omega = np.tan(1.0), np.sqrt(1 + pi**2 + 4)
    stiffness = (ufl.dot(ufl.grad(u), ufl.grad(v)) + 4 * u * v) * ufl.dx
    stiffness += spring * ufl.max_value(ufl.FacetNormal(V.mesh)[0], 0) * u * v * ufl.ds
    return Equation(
        WaveProblem(V, T=0.6, stiffness=stiffness, u0=cos(x) * cos(pi * y)),
        lambda x, y, t: cos(x) * cos(pi * y) * cos(omega * t),
        lambda e, x, y, t: plain(e) + 4 * e**2 * DX + on_right(x) * spring * e**2 * DS,
    )


ON_A_LINE = [layers, klein_gordon, coupled_strings, mass_on_a_spring, damped_string]
ON_A_LINE += [impedance_ends, outgoing_wave, cubic_string]
IN_THE_PLANE = [steel_on_rollers, membrane_on_springs]
