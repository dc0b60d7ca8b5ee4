"""Small meshes of every cell type, with shuffled vertices, bent and embedded at will."""

from mpi4py import MPI

import basix.ufl
import numpy as np
from dolfinx import mesh


def bend(x, gdim, amount):
    """Map the unit box into `gdim` dimensions: obliquely, and with a curve."""
    x = np.pad(x, ((0, 0), (0, 3 - x.shape[1])))
    oblique = x @ np.array([[1.0, 0.2, 0.5], [-0.1, 0.9, 0.3], [0.2, 0.1, 1.1]])
    return (oblique + amount * np.sin(2 * x[:, [1, 0, 0]] + x[:, [0, 2, 1]]))[:, :gdim]


def patch(cell, degree=1, gdim=None, variant="equispaced", amount=0.1, comm=MPI.COMM_WORLD):
    """Return a few cells. Their vertices are numbered at random, so dofs need orienting."""
    if cell == "pyramid":
        corners = np.array([[*p[::-1]] for p in np.ndindex(2, 2, 2)] + [[0.5] * 3])
        faces = basix.topology(basix.CellType.hexahedron)[2]
        vertices = corners[[[*face, 8] for face in faces]]
    else:
        kind = mesh.CellType[cell]
        if cell == "interval":
            box = mesh.create_unit_interval(MPI.COMM_SELF, 4)
        elif mesh.cell_dim(kind) == 2:
            box = mesh.create_unit_square(MPI.COMM_SELF, 2, 2, kind)
        else:
            box = mesh.create_unit_cube(MPI.COMM_SELF, 2, 2, 1, kind)
        vertices = box.geometry.x[box.geometry.dofmaps[0]]
    gdim = gdim or len(basix.topology(basix.CellType[cell])) - 1
    element = basix.ufl.element("P", cell, degree, basix.LagrangeVariant[variant], shape=(gdim,))
    table = basix.ufl.element("P", cell, 1).tabulate(0, element.basix_element.points)[0]
    nodes = (table @ vertices).reshape(-1, 3)
    _, first, cells = np.unique(nodes.round(9) + 0.0, True, True, axis=0)
    order = np.random.default_rng(0).permutation(len(first))
    cells = np.argsort(order)[cells].reshape(len(vertices), -1)
    x = bend(nodes[first][order], gdim, amount)
    own = slice(None if comm.rank == 0 else 0)
    return mesh.create_mesh(comm, cells[own], element, x[own])
