"""Quadrature rules, and coefficients that are known only at quadrature points."""

import math
from collections.abc import Callable
from typing import Any

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh

from tmu_fem.runtime import parallel
from tmu_fem.runtime.checks import Array
from tmu_fem.space.cells import CellPoints
from tmu_fem.space.fields import Shape, owned, values_at


class Quadrature(CellPoints):
    """A quadrature rule, and coefficients that are known only at its points.

    Given an `element`, the rule suits it: it is split as a macro element is, or is a quadrature
    element's own.
    """

    def __init__(self, mesh: Mesh, degree: int, element: Any = None) -> None:
        if element is not None and element.has_custom_quadrature:
            rule = element.custom_quadrature()
        else:
            pieces = basix.PolysetType.standard if element is None else element.polyset_type
            rule = basix.make_quadrature(mesh.basix_cell(), degree, polyset_type=pieces)
        points, self.reference_weights = rule
        super().__init__(mesh, points)
        self.degree = degree
        self.dx = ufl.Measure("dx", domain=mesh, metadata={"quadrature_degree": degree})

    def weights(self) -> Array:
        """Return the weights of the points."""
        return (self.volumes() * self.reference_weights / self.reference_weights.sum()).ravel()

    def coefficient(self, shape: Shape) -> tuple[fem.Function, Array]:
        """Return a function for use with `dx`, and a view of its values with shape (n, size)."""
        element = basix.ufl.quadrature_element(
            self.mesh.basix_cell(), shape, points=self.points, weights=self.reference_weights
        )
        function = fem.Function(fem.functionspace(self.mesh, element))
        dofs = function.function_space.dofmap.list[self._cells].ravel()
        if not np.array_equal(dofs, np.arange(dofs.size)):
            raise RuntimeError("DOLFINx did not number the quadrature points cell by cell")
        return function, owned(function.x).reshape(-1, math.prod(shape))

    def sampled(self, field: Callable[..., Any], shape: Shape, name: str) -> fem.Function:
        """Return a callable of x as a function for use with `dx`. Collective."""
        function, values = self.coefficient(shape)
        self.sample(field, shape, name, values)
        return function

    def sample(self, field: Callable[..., Any], shape: Shape, name: str, values: Array) -> None:
        """Fill the `values` of a `coefficient` from a callable of x. Collective."""
        for cells, rows in self.chunks():
            with parallel.together(self.mesh.comm):
                values[rows] = values_at(field, self.x(cells), shape, name)


def quadrature_for(V: fem.FunctionSpace) -> Quadrature:
    """Return the rule with which callables are integrated against V."""
    mesh, element = V.mesh, V.ufl_element()
    degree = 0 if element.has_custom_quadrature else element.embedded_superdegree
    curvature = mesh.topology.dim * (mesh.geometry.cmaps[0].degree - 1)  # the degree of det J
    return Quadrature(mesh, degree + max(degree, curvature) + 2, element)
