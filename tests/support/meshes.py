"""Small meshes: of every cell type, shuffled, bent, embedded, with a hole, and of space-time."""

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


def ring(cell, degree):
    """Return 1 < r < 2 in 8 sectors, with straight or curved sides."""
    element = basix.ufl.element("P", cell, degree, shape=(2,))
    points = element.basix_element.points
    local = [points] if cell == "quadrilateral" else [points, 1 - points]
    grid = np.rint(degree * np.array([np.add(X, [0, k]) for k in range(8) for X in local])).astype(
        int
    )
    r, angle = np.mgrid[1 : 2 : (degree + 1) * 1j, 0 : 2 * np.pi : (8 * degree + 1) * 1j][..., :-1]
    x = np.column_stack([(r * np.cos(angle)).ravel(), (r * np.sin(angle)).ravel()])
    cells = grid[..., 0] * 8 * degree + grid[..., 1] % (8 * degree)
    return mesh.create_mesh(MPI.COMM_SELF, cells, element, x)


def shuffled_mesh(nodes, comm):
    """Return an interval mesh with its nodes and cells in random order and direction."""
    rng = np.random.default_rng(0)
    number = rng.permutation(len(nodes))
    cells = rng.permuted(rng.permutation(np.column_stack([number[:-1], number[1:]])), axis=1)
    x = np.asarray(nodes, float)[np.argsort(number), None]
    if comm.rank:
        cells, x = cells[:0], x[:0]
    return mesh.create_mesh(comm, cells, basix.ufl.element("P", "interval", 1, shape=(1,)), x)


def slab(counts, T=1.0, cell=None, shake=0.0):
    """Return a mesh of the unit interval or square × (0, T), its inner vertices moved at random."""
    dim = len(counts)
    create = mesh.create_unit_square if dim == 2 else mesh.create_unit_cube
    cell = mesh.CellType[cell or ("triangle" if dim == 2 else "tetrahedron")]
    result = create(MPI.COMM_WORLD, *counts, cell_type=cell)
    x = result.geometry.x[:, :dim]
    moves = np.random.default_rng(0).uniform(-shake, shake, x.shape) / counts
    x += moves * (abs(x - 0.5) < 0.5 - 1e-9)
    x[:, -1] *= T
    return result
