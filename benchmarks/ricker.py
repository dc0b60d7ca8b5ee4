"""The Ricker benchmark: a pulse in the unit square with fixed sides, c = 1."""

from mpi4py import MPI

import basix
import numpy as np
import ufl
from dolfinx import fem, mesh

from tmu_fem import Ricker, Source, WaveProblem


def ricker_problem(kind: str = "P2", n: int = 96, T: float = 2.0, shots: int = 1) -> WaveProblem:
    """Return the problem on "P2" triangles, on lumped "Q2" cells, or on those with "tiny" ones."""
    cell = mesh.CellType.triangle if kind == "P2" else mesh.CellType.quadrilateral
    square = mesh.create_unit_square(MPI.COMM_WORLD, n, n, cell)
    if kind == "tiny":
        points = square.geometry.x[:, :2]
        for centre in (np.array([[20, 20], [70, 30], [60, 75]]) * n // 96 + 0.5) / n:
            corners = np.abs(points - centre).max(axis=1) < 0.6 / n
            points[corners] = centre + (points[corners] - centre) / 100
    V = fem.functionspace(square, ("Lagrange", 2))
    square.topology.create_connectivity(1, 2)
    sides = fem.locate_dofs_topological(V, 1, mesh.exterior_facet_indices(square.topology))

    sources, x = [], ufl.SpatialCoordinate(square)
    centres = [(0.4, 0.55), *np.random.default_rng(0).uniform(0.2, 0.8, (shots - 1, 2))]
    for k, centre in enumerate(centres):  # shots with one signal would count as one
        r = x - fem.Constant(square, np.array(centre))
        sources.append(Source(ufl.exp(-ufl.dot(r, r) / (2 * 0.03**2)), Ricker(5, 0.3 + 0.02 * k)))

    forms = {}
    if kind != "P2":
        points, weights = basix.make_quadrature(square.basix_cell(), 3, basix.QuadratureType.gll)
        rule = {"quadrature_points": points, "quadrature_weights": weights}
        dx = ufl.dx(metadata={"quadrature_rule": "custom", **rule})
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        forms = {"stiffness": ufl.dot(ufl.grad(u), ufl.grad(v)) * dx, "mass": u * v * dx}
    return WaveProblem(V, T=T, bcs=[fem.dirichletbc(0.0, sides, V)], sources=sources, **forms)
