"""A form's material law: against the form's own matrix, and against the law by hand."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

from tests.support.meshes import patch
from tests.support.waves import box, dense, interpolant, left, right
from tmu_fem.space.material_law import MaterialLaw, strains
from tmu_fem.space.points import Locator


def arguments(domain, element):
    V = fem.functionspace(domain, element)
    return ufl.TrialFunction(V), ufl.TestFunction(V)


def matrices(law, domain, points, size, on_boundary=False):
    located = Locator(domain)(np.array(points, float), "a point")
    D = np.zeros((located.cells.size, size, size))
    for (a, b), values in law.at(located, on_boundary).items():
        D[:, a, b] = values
    return located.spread(domain.comm, D)


def test_the_terms_add_up_to_the_form():
    """On a mixed space, with terms that are not symmetric."""
    parts = [basix.ufl.element("P", "triangle", 1, shape=shape) for shape in [(2,), ()]]
    domain = patch("triangle")
    trial, test = arguments(domain, basix.ufl.mixed_element(parts))
    (u, p), (v, q) = ufl.split(trial), ufl.split(test)
    x, n = ufl.SpatialCoordinate(domain), ufl.FacetNormal(domain)
    form = ufl.inner(ufl.sym(ufl.grad(u)), ufl.grad(x[0] * v)) * ufl.dx
    form += ufl.div(u) * q / 3 * ufl.dx + ufl.dot(u, n) * q.dx(1) * ufl.ds + p * q * ufl.ds
    Bu, Bv, again = strains(trial), strains(test), []
    for term in MaterialLaw(form, "k").terms:
        integrand = sum(Bv[a] * entry * Bu[b] for (a, b), entry in term.entries.items())
        again.append(term.integral.reconstruct(integrand=integrand))
    assert dense(ufl.Form(again)) == pytest.approx(dense(form), abs=1e-13)


@pytest.mark.parametrize("cell", ["tetrahedron", "hexahedron"])
def test_hookes_law(cell):
    domain = box(3, 1, cell)
    u, v = arguments(domain, ("P", 1, (3,)))
    mu, lam = fem.Constant(domain, 1.0), 5.0
    strain = ufl.inner(ufl.sym(ufl.grad(u)), ufl.sym(ufl.grad(v)))
    law = MaterialLaw((2 * mu * strain + lam * ufl.div(u) * ufl.div(v)) * ufl.dx, "k")
    mu.value = 3.0
    one = np.eye(3, 4)
    exact = lam * np.einsum("ij,kl->ijkl", one, one) + 3 * np.einsum("il,kj->ijkl", one, one)
    exact += 3 * np.einsum("ik,jl->ijkl", np.eye(3), one.T @ one)
    assert matrices(law, domain, [[0.1, 0.2, 0.3]], 12)[0] == pytest.approx(exact.reshape(12, 12))
    assert len(law.entries(False)) == 21 and law.is_uniform(False) and not law.entries(True)


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_tags_functions_and_normals(cell):
    domain = box(2, 4, cell)
    u, v = arguments(domain, ("P", 1))
    x, n = ufl.SpatialCoordinate(domain), ufl.FacetNormal(domain)
    step = interpolant(fem.functionspace(domain, ("DG", 0)), lambda x: 1 + (x[1] > 0.5))
    half = mesh.locate_entities(domain, 2, lambda x: x[0] < 0.51)
    dx = ufl.Measure("dx", subdomain_data=[(7, half), (8, half[:0])])
    sides = [mesh.locate_entities_boundary(domain, 1, side) for side in (left, right)]
    order = np.argsort(facets := np.concatenate(sides))
    numbers = np.repeat([1, 2], [side.size for side in sides]).astype(np.int32)
    ds = ufl.Measure("ds", subdomain_data=mesh.meshtags(domain, 1, facets[order], numbers[order]))
    form = step * u.dx(0) * v.dx(0) * dx + x[0] * u * v * dx((7, 8))
    form += (3 + n[0]) * u * v * ds((1, 2)) + 10 * u * v * ds(2) + n[1] * u.dx(1) * v * ds
    law = MaterialLaw(form, "k")
    inside = matrices(law, domain, [[0.3, 0.2], [0.6, 0.7]], 3)
    assert inside == pytest.approx(np.array([np.diag([1, 0, 0.3]), np.diag([2, 0, 0])]))
    edge = matrices(law, domain, [[0, 0.01], [0.01, 0], [1, 0.01], [0.99, 0], [0.6, 1]], 3, True)
    assert edge[:, 2, 2] == pytest.approx([2, 0, 14, 0, 0])
    assert edge[:, 2, 1] == pytest.approx([0, -1, 0, -1, 1])
    assert not law.is_uniform(False) and not law.is_uniform(True)


def test_what_has_no_law_is_named():
    domain = mesh.create_unit_square(MPI.COMM_WORLD, 2, 2)
    u, v = arguments(domain, ("P", 2))
    samples = fem.Function(
        fem.functionspace(domain, basix.ufl.quadrature_element("triangle", degree=2))
    )
    for cause, form in {
        "second derivatives": ufl.div(ufl.grad(u)) * v * ufl.dx,
        "interior facets": ufl.jump(u) * ufl.jump(v) * ufl.dS,
        "vertices": u * v * ufl.dP,
        "an average": ufl.cell_avg(u) * v * ufl.dx,
        "cannot evaluate": u * v / ufl.CellDiameter(domain) * ufl.ds,
        "quadrature element": samples * u * v * ufl.dx,
    }.items():
        with pytest.raises(ValueError, match=f"^the form .*{cause}"):
            MaterialLaw(form, "the form")
