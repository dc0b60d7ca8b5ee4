"""Evaluate UFL expressions at scattered points, each in a cell of its own.

`Function.eval` is wrong for mapped elements on surfaces, and `fem.Expression` compiles C for each
reference point. So UFL reduces the expression to arithmetic on the reference cell, as it does for
forms, and NumPy does that arithmetic. No element or map is a special case.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any

import basix
import numpy as np
import scipy.special
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from scipy import sparse
from ufl import classes as nodes
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.algorithms.apply_derivatives import apply_derivatives
from ufl.algorithms.apply_function_pullbacks import apply_function_pullbacks
from ufl.algorithms.apply_geometry_lowering import apply_geometry_lowering
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes

from tmu_fem.runtime.checks import Array
from tmu_fem.space import elements

Component = tuple[int, ...]

_CHUNK = 2**16  # points × dofs of a cell in flight; each node of an expression keeps so many

_AS_IN_NUMPY = "Sqrt Exp Sin Cos Tan Sinh Cosh Tanh Asin Acos Atan Atan2 Abs Power Conj Real Imag"
_COMPARISONS = "EQ NE LT LE GT GE"

# What each of UFL's operators on scalars is for arrays.
ENTRYWISE: dict[type, Callable[..., Any]] = {
    **{getattr(nodes, name): getattr(np, name.lower()) for name in _AS_IN_NUMPY.split()},
    **{getattr(nodes, name): getattr(operator, name.lower()) for name in _COMPARISONS.split()},
    nodes.Sum: operator.add,
    nodes.Product: operator.mul,
    nodes.Division: np.divide,
    nodes.Ln: np.log,
    nodes.Erf: scipy.special.erf,
    nodes.BesselJ: scipy.special.jv,
    nodes.BesselY: scipy.special.yv,
    nodes.BesselI: scipy.special.iv,
    nodes.BesselK: scipy.special.kv,
    nodes.MinValue: np.minimum,
    nodes.MaxValue: np.maximum,
    nodes.Conditional: np.where,
    nodes.AndCondition: np.logical_and,
    nodes.OrCondition: np.logical_or,
    nodes.NotCondition: np.logical_not,
}


class Evaluator:
    """Evaluates at the points `reference` (n, tdim) of `cells`. It keeps the basis functions'
    values, so that each further function in the same space costs one product. Not collective."""

    def __init__(self, mesh: Mesh, cells: Array, reference: Array) -> None:
        self._mesh, self._cells, self._reference = mesh, cells, reference
        self._tables: dict[tuple[Any, Component], Array] = {}
        self._known: dict[tuple[int, Component, tuple[int, ...]], Any] = {}
        self._lowered: tuple[Any, Any] = None, None
        self._unknown: fem.Function | None = None  # it stands for each basis function of a cell

    def __call__(self, expression: Any) -> Array:
        """Return the expression's present values, with shape (n, size)."""
        return self._entries(self._lower(expression), ())

    def elsewhere(self, cells: Array, reference: Array) -> "Evaluator":
        """Return one for other points, which need not lower the last expression again."""
        other = Evaluator(self._mesh, cells, reference)
        other._lowered = self._lowered
        return other

    def matrix(self, expression: Any, u: fem.Function) -> sparse.coo_array:
        """Return the matrix from `u.x.array` to those values, flat. They must be linear in u."""
        dofs = elements.cell_dofs(u.function_space, self._cells)
        count, width = dofs.shape
        blocks = []
        for k in np.array_split(np.arange(count), count * width // _CHUNK + 1):
            part = self.elsewhere(self._cells[k], self._reference[k])
            part._unknown = u
            entries = part._entries(self._lower(expression), (width,))
            dof, point, component = where = np.nonzero(entries)
            rows, size = entries.shape[1:]
            indices = size * point + component, dofs[k[point], dof]
            blocks.append(
                sparse.coo_array((entries[where], indices), (rows * size, u.x.array.size))
            )
        return sparse.vstack(blocks, format="coo")

    def _lower(self, expression: Any) -> Any:
        if expression is not self._lowered[0]:
            for element in ufl.algorithms.extract_elements(expression):
                elements.require_point_values(element, "evaluation at a point")
            self._lowered = expression, _lowered(expression)
        return self._lowered[1]

    def _entries(self, lowered: Any, leading: Component) -> Array:
        """Return all components of a lowered expression, with shape (*leading, n, size)."""
        components = list(np.ndindex(lowered.ufl_shape))
        values = np.empty((*leading, len(self._cells), len(components)))
        try:
            with np.errstate(all="ignore"):  # both sides of a conditional are computed
                for k, component in enumerate(components):
                    values[..., k] = self._value(lowered, component, {})
        finally:
            self._known.clear()
        return values

    def _value(self, node: Any, component: Component, indices: dict[int, int]) -> Any:
        """Return one entry of a node, given the values of its free indices."""
        free = () if isinstance(node, nodes.Condition) else node.ufl_free_indices
        key = id(node), component, tuple(indices[i] for i in free)
        if key not in self._known:
            self._known[key] = self._compute(node, component, indices)
        return self._known[key]

    def _compute(self, node: Any, component: Component, indices: dict[int, int]) -> Any:
        operands = node.ufl_operands
        if function := ENTRYWISE.get(type(node)):
            return function(
                *(self._value(a, component * bool(a.ufl_shape), indices) for a in operands)
            )
        match node:
            case nodes.Indexed():
                entry = tuple(
                    int(i) if isinstance(i, nodes.FixedIndex) else indices[i.count()]
                    for i in operands[1]
                )
                return self._value(operands[0], entry, indices)
            case nodes.ComponentTensor():
                bound = {i.count(): k for i, k in zip(operands[1], component, strict=True)}
                return self._value(operands[0], (), indices | bound)
            case nodes.IndexSum():
                terms = ({**indices, node.index().count(): k} for k in range(node.dimension()))
                return sum(self._value(operands[0], component, term) for term in terms)
            case nodes.ListTensor():
                return self._value(operands[component[0]], component[1:], indices)
            case nodes.Variable():
                return self._value(operands[0], component, indices)
            case nodes.Zero():
                return 0.0
            case nodes.ScalarValue():
                return float(node)
            case nodes.Identity():
                return float(component[0] == component[1])
            case nodes.Constant():
                return node.value[component]
            case nodes.CellOrientation():  # as in FFCx
                return 1.0
        return self._field(node, component)

    def _field(self, node: Any, component: Component) -> Array:
        """Return a reference derivative, of any order, of a function or of the coordinates."""
        axes: Component = ()
        while isinstance(node, nodes.ReferenceGrad):
            node, component, axes = node.ufl_operands[0], component[:-1], (*axes, component[-1])
        if isinstance(node, nodes.SpatialCoordinate):
            element = self._mesh.ufl_domain().ufl_coordinate_element().sub_elements[0]
            geometry = self._mesh.geometry
            values = geometry.x[geometry.dofmaps[0][self._cells], component[0]]
        elif isinstance(node, nodes.ReferenceValue):
            u = node.ufl_operands[0]
            flat = int(np.ravel_multi_index(component, node.ufl_shape)) if component else 0
            element, first, stride = u.ufl_element().get_component_element(flat)
            dofs = elements.cell_dofs(u.function_space, self._cells)
            own = first + stride * np.arange(element.basix_element.dim)
            if u is self._unknown:
                each = np.zeros(dofs.shape[::-1])
                each[own] = self._table(element, axes).T
                return each
            values = u.x.array[dofs[:, own]]
        else:
            raise ValueError(f"cannot evaluate {type(node).__name__} at a point; interpolate it")
        return np.einsum("nd,nd->n", self._table(element, axes), values)

    def _table(self, element: Any, axes: Component) -> Array:
        """Return a derivative of a scalar element's basis functions, with shape (n, dofs)."""
        if not len(self._cells):
            return np.empty((0, element.basix_element.dim))
        orders = tuple(axes.count(axis) for axis in range(self._reference.shape[1]))
        if (element, orders) not in self._tables:
            table = element.tabulate(len(axes), self._reference)[basix.index(*orders)]
            table = elements.orient(self._mesh, element, self._cells, table[..., None])
            self._tables[element, orders] = table[..., 0]
        return self._tables[element, orders]


def _lowered(expression: Any) -> Any:
    """Return the same in terms of reference values, reference derivatives and indices."""
    steps = [apply_algebra_lowering, apply_derivatives, apply_function_pullbacks]
    steps += [apply_geometry_lowering, apply_derivatives] * 2  # each makes work for the other
    return remove_complex_nodes(functools.reduce(lambda e, step: step(e), steps, expression))
