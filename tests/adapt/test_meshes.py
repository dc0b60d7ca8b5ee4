"""Finer meshes keep the domain and the tags, and hold the functions of the first."""

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import fem, mesh

from tests.support.meshes import patch
from tests.support.waves import box
from tmu_fem.adapt.marking import cell_count, refined
from tmu_fem.space.fields import owned
from tmu_fem.space.quadrature import Quadrature
from tmu_fem.space.refinement.embedding import embedding

CELLS = {"interval": 1, "triangle": 2, "quadrilateral": 2, "tetrahedron": 3, "hexahedron": 3}
# Each holds whole entities of its codimension: a half, a plane within, a line and a point.
PLACES = [
    lambda x: x[0] < 0.5 + 1e-9,
    lambda x: np.isclose(x[0], 0.5),
    lambda x: np.isclose(x[0], 0.5) & np.isclose(x[1], 0.0),
    lambda x: np.isclose(x[0], 0.5) & np.isclose(x[1] + x[2], 0.0),
]


def unevenly(domain, tags=()):
    dim = domain.topology.dim
    cells = domain.topology.index_map(dim).size_local
    depths = np.random.default_rng(0).integers(0, 4, (cells, dim + 1)).astype(float)
    return refined(domain, tags, depths, np.inf)


def check_tags(cell, comm=MPI.COMM_WORLD):
    """Tag by place, refine, and compare with the entities in that place."""
    dim = CELLS[cell]
    domain, tags = box(dim, 4 if dim < 3 else 2, cell, comm), []
    for codimension, place in enumerate(PLACES[: dim + 1]):
        entities = np.sort(mesh.locate_entities(domain, dim - codimension, place))
        tags.append(
            mesh.meshtags(domain, dim - codimension, entities, 0 * entities + codimension - 1)
        )
    finer = unevenly(domain, tuple(tags))
    assert cell_count(finer.mesh) >= 2 * cell_count(domain) and finer.mesh.geometry.dim == dim
    for codimension, each in enumerate(finer.tags):
        expected = np.sort(mesh.locate_entities(finer.mesh, each.dim, PLACES[codimension]))
        assert np.array_equal(each.indices, expected) and (each.values == codimension - 1).all()


@pytest.mark.parametrize("cell", CELLS)
def test_tags_of_every_dimension_are_carried_over(cell):
    check_tags(cell)


@pytest.mark.parametrize(
    ("cell", "degree", "gdim"),
    [
        ("interval", 2, 3),
        ("triangle", 1, 3),
        ("triangle", 3, 2),
        ("quadrilateral", 2, 2),
        ("quadrilateral", 1, 3),
        ("tetrahedron", 2, 3),
        ("hexahedron", 2, 3),
    ],
)
def test_curved_cells_keep_their_shape(cell, degree, gdim):
    """The coordinates are a function in V, which the embedding must turn into the finer ones."""
    domain = patch(cell, degree, gdim)
    finer = unevenly(domain)
    V = fem.functionspace(domain, ("P", degree + 1, (gdim,)))
    W = fem.functionspace(finer.mesh, ("P", degree + 2, (gdim,)))
    x, y = fem.Function(V), fem.Function(W)
    x.x.array[:] = V.tabulate_dof_coordinates()[:, :gdim].ravel()
    matrix = embedding(V, W, finer)
    matrix.mult(x.x.petsc_vec, y.x.petsc_vec)
    matrix.destroy()
    assert finer.mesh.geometry.dim == gdim
    assert owned(y.x) == pytest.approx(W.tabulate_dof_coordinates()[:, :gdim].ravel(), abs=1e-12)

    def volume(domain):
        rule = Quadrature(domain, 14)
        J = rule.jacobians()
        return (np.sqrt(np.linalg.det(J.mT @ J)) @ rule.reference_weights).sum()

    assert volume(finer.mesh) == pytest.approx(volume(domain), rel=1e-9)
