"""A form's quadrature rules. A layer's terms cancel the form's, so they need the same points."""

import operator
from typing import Any

import basix
import numpy as np
import ufl
from dolfinx.mesh import Mesh
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives

from tmu_fem.runtime.checks import Array


def pinned(form: ufl.Form, least: int = 0) -> ufl.Form:
    """Return the form with a degree for each rule that has none: UFL's estimate, or the `least`."""

    def with_degree(integral: ufl.Integral) -> ufl.Integral:
        data = integral.metadata()
        if data.get("quadrature_degree", -1) >= 0 or "quadrature_points" in data:
            return integral
        estimate = np.max(
            estimate_total_polynomial_degree(expand_derivatives(integral.integrand()))
        )
        mesh = integral.ufl_domain()
        bend = mesh.topological_dimension * (mesh.ufl_coordinate_element().degree - 1)  # of det J
        degree = max(int(estimate) + bend, least)
        return integral.reconstruct(metadata=data | {"quadrature_degree": degree})

    integrals = [with_degree(integral) for integral in form.integrals()]
    return form if all(map(operator.is_, integrals, form.integrals())) else ufl.Form(integrals)


def rule_of(integral: ufl.Integral, mesh: Mesh, facet: int | None) -> tuple[Array, Array]:
    """Return a `pinned` integral's points in the reference cell or on a `facet`, and weights."""
    cell = mesh.basix_cell()
    if facet is None:
        return _rule(integral, cell)
    corners = basix.geometry(cell)[basix.topology(cell)[-2][facet]]
    if len(corners) == 1:
        return corners, np.ones(1)
    points, weights = _rule(integral, basix.cell.subentity_types(cell)[-2][facet])
    edges = corners[1 : points.shape[1] + 1] - corners[0]
    return corners[0] + points @ edges, weights * np.sqrt(np.linalg.det(edges @ edges.T))


def _rule(integral: ufl.Integral, cell: basix.CellType) -> tuple[Array, Array]:
    """Choose as FFCx does."""
    data: dict[str, Any] = integral.metadata()
    for element in ufl.algorithms.extract_elements(integral):
        if element.has_custom_quadrature:
            points, weights = element.custom_quadrature()
            return points, weights
    name = data.get("quadrature_rule", "default")
    if name == "custom":
        return np.asarray(data["quadrature_points"]), np.asarray(data["quadrature_weights"])
    if name == "vertex":
        corners = basix.geometry(cell)
        return corners, np.full(len(corners), basix.cell.volume(cell) / len(corners))
    pieces = basix.PolysetType.standard
    for argument in ufl.algorithms.extract_arguments(integral):
        pieces = basix.polyset_superset(cell, pieces, argument.ufl_element().polyset_type)
    kind = basix.quadrature.string_to_type(name)
    points, weights = basix.make_quadrature(cell, data["quadrature_degree"], kind, pieces)
    return np.asarray(points), np.asarray(weights)
