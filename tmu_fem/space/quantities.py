"""Linear functions of a field, such as its stress, which users give as `lambda u: <UFL>`.

Only a linear one can be taken of each mode and then summed. Linearity is read from the expression's
tree, so it does not depend on the values, the units or the rank.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from dolfinx import fem
from ufl import classes as nodes
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.algorithms.apply_derivatives import apply_derivatives
from ufl.corealg.map_dag import map_expr_dag

from tmu_fem.runtime import parallel
from tmu_fem.space import fields
from tmu_fem.space.evaluation import Evaluator
from tmu_fem.space.fingerprint import fingerprint

Of = Callable[[fem.Function], Any]

_LINEAR_IN_FIRST = (
    nodes.Indexed,
    nodes.IndexSum,
    nodes.ComponentTensor,
    nodes.Variable,
    nodes.Grad,
    nodes.Conj,
    nodes.Real,
    nodes.Division,
)


class Quantity:
    """The `expression` that `of` makes of the function `u` in V; None stands for u. Collective."""

    def __init__(self, V: fem.FunctionSpace, of: Of | None, name: str) -> None:
        self.u, self.name = fields.zero(V), name
        self.u.x.array[:] = np.nan  # so that numbers read from it do not pass for a solution's
        self.expression = self.u if of is None else self._call(of)  # which may communicate
        with parallel.together(V.mesh.comm):
            if of is not None:
                self._check(self.expression)
        parallel.require_same(V.mesh.comm, **{name: fingerprint(self.expression)})

    def _call(self, of: Of) -> Any:
        name = self.name
        if fields.is_ufl(of) or not callable(of):
            raise ValueError(
                f"{name} must be a function of u, such as lambda u: ufl.grad(u), "
                f"got {type(of).__name__}"
            )
        try:
            return of(self.u)
        except Exception as error:
            error.add_note(f"raised by {name}, which gets u as a symbol for UFL's operators")
            raise

    def _check(self, expression: Any) -> None:
        name, mesh = self.name, self.u.function_space.mesh
        if not fields.is_ufl(expression):
            raise ValueError(
                f"{name} must return a UFL expression in u, got {type(expression).__name__}; "
                "leave out any measure, and join components with ufl.as_vector"
            )
        self._check_linear(expression)
        if expression.ufl_free_indices:
            raise ValueError(f"{name} has free indices; make them axes with ufl.as_tensor")
        fields.check_field(mesh, expression, expression.ufl_shape, name)
        nowhere = Evaluator(mesh, np.empty(0, np.int32), np.empty((0, mesh.topology.dim)))
        nowhere(expression)  # refuses what has no value at a point

    def _check_linear(self, expression: Any) -> None:
        lowered = apply_derivatives(apply_algebra_lowering(expression))
        powers = map_expr_dag(self._powers, lowered, compress=False)
        if 1 not in powers:
            raise ValueError(
                f"{self.name} does not depend on its argument u; build it from u with UFL's "
                "operators, and take parts as u[i] or ufl.split(u), not as u.sub(i)"
            )
        if 0 in powers:
            raise ValueError(
                f"{self.name} must be linear in u, but is affine: it holds a term without u, such "
                "as a prestress; leave that out, and add it to the result"
            )

    def _powers(self, node: Any, *operands: set[int]) -> set[int]:
        """Return the powers of u, 0 or 1, in a node's terms, from those in its operands."""
        varies = [1 in powers for powers in operands]
        match node:
            case nodes.Zero():
                return set()
            case nodes.Terminal():
                return {int(node is self.u)}
            case nodes.Sum() | nodes.ListTensor():
                return set().union(*operands)
            case nodes.Conditional():
                return operands[1] | operands[2]
            case nodes.Product() if not all(varies):
                return {a + b for a in operands[0] for b in operands[1]}
        if isinstance(node, _LINEAR_IN_FIRST) and not any(varies[1:]):
            return operands[0]
        if any(varies):
            raise ValueError(self._complaint(node))
        return {0}

    def _complaint(self, node: Any) -> str:
        if isinstance(node, nodes.Restricted | nodes.CellAvg | nodes.FacetAvg):
            return f"{self.name} holds {type(node).__name__}, which has no value at a point"
        causes = {
            nodes.Product: "multiplies u by itself",
            nodes.Division: "divides by u",
            nodes.Power: "holds a power of u",
            nodes.Condition: "holds a condition on u",
        }
        other = f"applies {type(node).__name__.lower()} to u"
        cause = next((text for kind, text in causes.items() if isinstance(node, kind)), other)
        return (
            f"{self.name} must be linear in u, but is nonlinear: it {cause}; ask for the linear "
            "part, such as the stress, and compute the rest, such as von Mises, from the result"
        )
