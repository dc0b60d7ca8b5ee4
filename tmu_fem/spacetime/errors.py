"""The error on each cell: the energy norm of u_h's distance from Duhamel's formula.

The load's quadrature rule gives it wherever the solution is smooth. Kinks need more care.
"""

import basix
import numpy as np
import ufl
from dolfinx import fem

from tmu_fem.runtime.checks import Array
from tmu_fem.space import fields
from tmu_fem.space.cells import CellPoints
from tmu_fem.spacetime.forms import Forms, Part, places_and_times

_SLIVER = 0.01
_LATTICE = 144, 233  # Fibonacci numbers: these points fill a square the most evenly


def cell_errors(forms: Forms, u: fem.Function, careful: bool) -> fem.Function:
    """Return the errors. If `careful`, look again at rough cells, in 1+1."""
    mesh = u.function_space.mesh
    space = fem.functionspace(mesh, ("DG", 0))
    dofs = space.dofmap.list[: space.dofmap.index_map.size_local, 0]
    degree = u.ufl_element().embedded_subdegree

    def integrated(part: Part) -> Array:
        miss = part.target - forms.medium.state(u)
        form = part.product(miss, miss) * ufl.TestFunction(space) * part.dx
        # A stiffness may be negative in places, and that must not hide an error elsewhere.
        return np.abs(fields.assemble(fem.form(form))[dofs])

    squares, *on_the_side = map(integrated, forms.parts)
    if careful and mesh.topology.dim == 2:
        rough = np.flatnonzero(_roughness(forms.parts[0], degree + 2) > 0.03 * squares)
        step, n = _LATTICE
        points = (np.outer(np.arange(n), [1, step]) % n + 0.5) / n
        if mesh.topology.cell_name() == "triangle":
            points = np.where(points.sum(axis=1, keepdims=True) > 1, 1 - points, points)
        squares[rough] = _sampled(forms, u, CellPoints(mesh, points, rough)).mean(axis=1)

    # A kink may pass between a cell's edge and its rule, but it always separates the corners.
    # What they miss counts for a share of the cell that is too small to matter where u is smooth.
    vertices = basix.geometry(mesh.basix_cell())
    corners = CellPoints(mesh, vertices + 1e-4 * (vertices.mean(axis=0) - vertices))
    slivers = _SLIVER / degree**mesh.topology.dim * _sampled(forms, u, corners).max(axis=1)
    entries = np.empty(dofs.size)
    entries[dofs] = np.maximum(squares, slivers) + sum(on_the_side)
    return fields.function(space, np.sqrt(entries), "error")


def _sampled(forms: Forms, u: fem.Function, points: CellPoints) -> Array:
    """Return the squared error at the points, times their cells' volumes."""
    medium = forms.medium
    states = points.evaluate(medium.state(u))
    flat, squares = states.reshape(-1, medium.size), np.empty(states.shape[:2])
    for cells, rows in points.chunks():
        x, t = places_and_times(points, cells)
        miss = forms.propagated(x, t) - flat[rows]
        squares.ravel()[rows] = medium.inside.square(medium.inside.at(x), miss)
    return np.abs(squares) * points.volumes()


def _roughness(part: Part, degree: int) -> Array:
    """Return the squared distance of Duhamel's formula from the polynomials, on each cell."""
    rule, cell = part.rule, part.rule.mesh.basix_cell()
    table = basix.tabulate_polynomials(basix.PolynomialType.legendre, cell, degree, rule.points)
    weights = rule.reference_weights
    remainder = np.eye(weights.size) - table.T @ table * weights
    states, moduli = (
        values.reshape(-1, weights.size, values.shape[1]) for values in (part.states, part.weights)
    )
    squares = [
        part.energy.square(moduli[cells], remainder @ states[cells]) @ weights
        for cells, _ in rule.chunks()
    ]
    centre = CellPoints(rule.mesh, rule.points[:1])
    return np.concatenate([np.empty(0), *squares]) * centre.volumes()[:, 0] / weights.sum()
