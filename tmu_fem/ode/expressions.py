"""Evaluate scalar UFL expressions on an interval at arbitrary points, with NumPy.

A compiled `fem.Expression` is tied to fixed points of the reference cell, which rules out
adaptive sampling. Here it only reads the functions in an expression, which are polynomials
on each cell; the operators around them are applied by NumPy.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl import classes
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives, expand_indices

from tmu_fem.ode.mesh import Layout
from tmu_fem.runtime import parallel
from tmu_fem.runtime.checks import Array
from tmu_fem.space.evaluation import ENTRYWISE
from tmu_fem.volterra import legendre
from tmu_fem.volterra.panels import Panels


class NumpyExpression:
    """A scalar UFL expression of one coordinate, as a function of arrays.

    Making one is collective if the expression holds functions. Calling it never is. With
    `zero_wins`, 0 × ∞ is 0, as the chain rule needs for max(t, 0)^0.75. The UFL terminals in
    `unknowns` become further arguments.
    """

    def __init__(
        self, expression: Any, name: str, zero_wins: bool = False, unknowns: Sequence[Any] = ()
    ) -> None:
        if expression.ufl_shape != () or expression.ufl_free_indices:
            raise ValueError(f"{name} must be scalar, got shape {expression.ufl_shape}")
        if ufl.algorithms.extract_arguments(expression):
            raise ValueError(f"{name} must not hold a test or trial function")
        self.fields: list[Panels] = []  # the functions in the expression
        self._name = name
        self._operators = ENTRYWISE | ({classes.Product: _product} if zero_wins else {})
        self._steps: list[tuple[Callable[..., Any], list[int]]] = []
        self._slots: dict[Any, int] = {node: slot for slot, node in enumerate(unknowns, 1)}
        self._unknowns = len(unknowns)
        self._result = self._compile(expand_indices(expand_derivatives(expression)))

    def __call__(self, t: Array | float, *unknowns: Array) -> Array:
        values: list[Any] = [np.asarray(t, float), *unknowns]
        with np.errstate(all="ignore"):
            for function, operands in self._steps:
                values.append(function(*(values[slot] for slot in operands)))
        return values[self._result] + np.zeros(np.shape(t))

    def _compile(self, node: Any) -> int:
        """Append the steps that compute `node`; return the slot of its value."""
        if isinstance(node, classes.Variable):
            return self._compile(node.ufl_operands[0])
        if node not in self._slots:
            if function := self._operators.get(type(node)):
                step = function, [self._compile(operand) for operand in node.ufl_operands]
            else:
                step = self._leaf(node), [0]
            self._steps.append(step)
            self._slots[node] = self._unknowns + len(self._steps)
        return self._slots[node]

    def _leaf(self, node: Any) -> Callable[[Array], Any]:
        is_complex = isinstance(node, fem.Constant) and np.iscomplexobj(node.value)
        if is_complex or isinstance(node, classes.ComplexValue):
            raise ValueError(f"{self._name} is complex; it must be real")
        if isinstance(node, classes.ConstantValue | fem.Constant):
            value = np.float64(float(node))
            return lambda t: value
        if isinstance(node, classes.Indexed):
            inner = node.ufl_operands[0]
            if isinstance(inner, classes.SpatialCoordinate) and inner.ufl_shape == (1,):
                return lambda t: t
        self.fields.append(as_panels(node))
        return self.fields[-1]


def _product(a: Array, b: Array) -> Array:
    return np.where((a == 0) | (b == 0), 0.0, a * b)


def as_panels(field: Any) -> Panels:
    """Return a scalar that is a polynomial on each cell of an interval mesh, on every rank."""
    domain = ufl.domain.extract_unique_domain(field)
    mesh = Mesh(domain.ufl_cargo(), domain)
    layout = Layout.of(mesh)
    size = max(estimate_total_polynomial_degree(field), 0) + 1
    points = (legendre.gauss(size).points[:, None] + 1) / 2
    owned = np.arange(mesh.topology.index_map(1).size_local, dtype=np.int32)
    if any(f.dtype != np.float64 for f in ufl.algorithms.extract_coefficients(field)):
        raise ValueError("a function is complex or of single precision; it must be float64")
    if any(f.ufl_element().is_quadrature for f in ufl.algorithms.extract_coefficients(field)):
        raise ValueError("a function of a quadrature element has no values between its points")
    values = fem.Expression(field, points).eval(mesh, owned).reshape(owned.size, size)
    local = layout.oriented(legendre.fit(values.T)) if owned.size else np.empty((size, 0))
    series = np.empty((size, layout.nodes.size - 1))
    position = parallel.gather(mesh.comm, layout.position[owned])
    series[:, position] = parallel.gather(mesh.comm, local, axis=1)
    if not (finite := np.isfinite(series).all(axis=0)).all():
        where = layout.nodes[finite.argmin()]
        raise ValueError(f"the function {field} is NaN or infinite on the cell from {where:.6g}")
    return Panels(layout.nodes, series)
