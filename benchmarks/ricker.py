"""The Ricker benchmark, and its variations: a pulse in the unit square with fixed sides, c = 1."""

from typing import Any

from mpi4py import MPI

import basix
import numpy as np
import ufl
from dolfinx import fem, mesh

from tmu_fem import Rayleigh, Ricker, Source, WaveProblem
from tmu_fem.runtime.checks import Array

CENTRE, WIDTH, PULSE = (0.4, 0.55, 0.45), 0.03, Ricker(5, 0.3)
SPEED = 0.2  # of the moving source
DELAYS = 0.2  # over which the pulses of several sources are spread


def ricker_problem(
    kind: str = "P2",
    *,
    n: int = 96,
    dim: int = 2,
    T: float = 2.0,
    shots: int = 1,
    moving: bool = False,
    damping: str = "",
) -> WaveProblem:
    """Return the problem on "P2" simplices, on lumped "Q2" cells, or on those with "tiny" ones.

    `damping` is "Rayleigh", or "absorbing", which frees the sides.
    """
    domain = _mesh(kind, n, dim)
    V = fem.functionspace(domain, ("Lagrange", 2))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    parts: dict[str, Any] = {"sources": _moving_source if moving else _sources(domain, shots)}
    if damping == "absorbing":
        parts["damping"] = u * v * ufl.ds
    else:
        domain.topology.create_connectivity(dim - 1, dim)
        sides = mesh.exterior_facet_indices(domain.topology)
        parts["bcs"] = fem.dirichletbc(0.0, fem.locate_dofs_topological(V, dim - 1, sides), V)
    if damping == "Rayleigh":
        parts["damping"] = Rayleigh.fit(0.05, 2 * np.pi, 2 * np.pi * 10)
    if kind != "P2":
        points, weights = basix.make_quadrature(domain.basix_cell(), 3, basix.QuadratureType.gll)
        rule = {"quadrature_points": points, "quadrature_weights": weights}
        dx = ufl.dx(metadata={"quadrature_rule": "custom", **rule})
        parts |= {"stiffness": ufl.dot(ufl.grad(u), ufl.grad(v)) * dx, "mass": u * v * dx}
    return WaveProblem(V, T=T, **parts)


def _mesh(kind: str, n: int, dim: int) -> mesh.Mesh:
    if dim == 3:
        cell = mesh.CellType.tetrahedron if kind == "P2" else mesh.CellType.hexahedron
        return mesh.create_unit_cube(MPI.COMM_WORLD, n, n, n, cell)
    cell = mesh.CellType.triangle if kind == "P2" else mesh.CellType.quadrilateral
    square = mesh.create_unit_square(MPI.COMM_WORLD, n, n, cell)
    if kind == "tiny":
        points = square.geometry.x[:, :2]
        for centre in (np.array([[20, 20], [70, 30], [60, 75]]) * n // 96 + 0.5) / n:
            corners = np.abs(points - centre).max(axis=1) < 0.6 / n
            points[corners] = centre + (points[corners] - centre) / 100
    return square


def bump(domain: mesh.Mesh, centre: Any) -> Any:
    """Return a source's shape."""
    r = ufl.SpatialCoordinate(domain) - fem.Constant(domain, np.array(centre))
    return ufl.exp(-ufl.dot(r, r) / (2 * WIDTH**2))


def _sources(domain: mesh.Mesh, shots: int) -> list[Source]:
    """Each has a signal of its own, since sources with one signal count as one."""
    dim, sources = domain.geometry.dim, []
    centres = [CENTRE[:dim], *np.random.default_rng(0).uniform(0.2, 0.8, (shots - 1, dim))]
    for k, centre in enumerate(centres):
        signal = Ricker(PULSE.frequency, PULSE.delay + DELAYS * k / shots)
        sources.append(Source(bump(domain, centre), signal))
    return sources


def _moving_source(x: Array, t: float) -> Array:
    square = (x[0] - CENTRE[0] - SPEED * t) ** 2 + (x[1] - CENTRE[1]) ** 2
    return np.exp(-square / (2 * WIDTH**2)) * PULSE(t)
