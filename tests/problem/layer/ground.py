"""Lamb's problem in SI units: a blow on 20 m of soil over rock."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

from tmu_fem import PML, PointSource, Ricker, WaveProblem

CELL, DEGREE, DENSITY = 10.0, 4, 2000.0
SOIL, ROCK = (200.0, 400.0), (400.0, 800.0)  # the speeds of shear and of pressure
RECEIVERS, TIMES = [(30.0, 0.0), (20.0, -25.0)], np.linspace(0, 0.7, 141)
BOX = [[0, -30], [30, 0]]
BLOW = PointSource([0, 0], Ricker(5), direction=[0, -1e6])


def lamb(width, depth, T=TIMES[-1], cross=None, soil=SOIL, rock=ROCK, comm=MPI.COMM_WORLD):
    """Return half of it, beside a mirror, on so many cells. With a `cross` it has a layer."""
    corners = CELL * np.array([[0, -depth], [width, 0]])
    domain = mesh.create_rectangle(comm, corners, [width, depth], mesh.CellType.quadrilateral)
    V = fem.functionspace(domain, ("P", DEGREE, (2,)))
    speeds = fem.Function(fem.functionspace(domain, ("DG", 0, (2,))))
    speeds.interpolate(lambda x: np.where(x[1, :, None] > -20, soil, rock).T)
    (cs, cp), u, v = speeds, ufl.TrialFunction(V), ufl.TestFunction(V)
    dx = ufl.dx(metadata={"quadrature_rule": "GLL", "quadrature_degree": 2 * DEGREE - 1})
    strains = ufl.inner(ufl.sym(ufl.grad(u)), ufl.sym(ufl.grad(v)))
    law = 2 * cs**2 * strains + (cp**2 - 2 * cs**2) * ufl.div(u) * ufl.div(v)
    mirror = mesh.locate_entities_boundary(domain, 1, lambda x: x[0] < 1e-6)
    return WaveProblem(
        V,
        T=T,
        stiffness=DENSITY * law * dx,
        mass=DENSITY * ufl.inner(u, v) * dx,
        bcs=fem.dirichletbc(0.0, fem.locate_dofs_topological(V.sub(0), 1, mirror), V.sub(0)),
        damping=None if cross is None else PML(BOX, cross=cross),
        sources=BLOW,
    )


def worst(found, expected):
    """Return the largest difference over its receiver's peak."""
    axes = tuple(range(1, expected.ndim))
    return (np.abs(found - expected).max(axis=axes) / np.abs(expected).max(axis=axes)).max()
