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
from tmu_fem.spacetime.forms import Forms

_SLIVER = 0.01
_LATTICE = 144, 233  # Fibonacci numbers: these points fill a square the most evenly


def cell_errors(forms: Forms, u: fem.Function, careful: bool) -> fem.Function:
    """Return the errors. If `careful`, look again at rough cells, in 1+1 with constant c."""
    mesh = u.function_space.mesh
    space = fem.functionspace(mesh, ("DG", 0))
    miss = forms.target - ufl.grad(u)
    form = forms.product(miss, miss) * ufl.TestFunction(space) * forms.quadrature.dx
    entries = fields.assemble(fem.form(form))
    dofs = space.dofmap.list[: entries.size, 0]
    squares, degree = entries[dofs], u.ufl_element().embedded_subdegree

    if careful and mesh.topology.dim == 2 and isinstance(forms.c, fem.Constant):
        rough = np.flatnonzero(_roughness(forms, degree + 2) > 0.03 * squares)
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
    entries[dofs] = np.maximum(squares, slivers)
    return fields.function(space, np.sqrt(entries), "error")


def _sampled(forms: Forms, u: fem.Function, points: CellPoints) -> Array:
    """Return the squared error at the points, times their cells' volumes."""
    gradients = points.evaluate(ufl.grad(u))
    miss = np.empty(gradients.shape)
    forms.propagate(points, miss.reshape(-1, miss.shape[-1]))
    miss -= gradients
    return miss**2 @ forms.typical_weights * points.volumes()


def _roughness(forms: Forms, degree: int) -> Array:
    """Return the squared distance of Duhamel's formula from the polynomials, on each cell."""
    rule, cell = forms.quadrature, forms.quadrature.mesh.basix_cell()
    table = basix.tabulate_polynomials(basix.PolynomialType.legendre, cell, degree, rule.points)
    weights = rule.reference_weights
    remainder = np.eye(weights.size) - table.T @ table * weights
    values = fields.owned(forms.target.x).reshape(-1, weights.size, 2)
    squares = [
        (remainder @ values[cells]) ** 2 @ forms.typical_weights @ weights
        for cells, _ in rule.chunks()
    ]
    centre = CellPoints(rule.mesh, rule.points[:1])
    return np.concatenate([np.empty(0), *squares]) * centre.volumes()[:, 0] / weights.sum()
