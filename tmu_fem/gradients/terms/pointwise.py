"""Controls that are read at points: in the initial data, and in the `of` of the traces."""

import copy
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from scipy import sparse

from tmu_fem.gradients.controls import Control, values
from tmu_fem.results.windows import Windows
from tmu_fem.runtime.checks import Array
from tmu_fem.space import elements, fields
from tmu_fem.space.evaluation import Evaluator
from tmu_fem.space.points import Located
from tmu_fem.space.quantities import Quantity
from tmu_fem.space.receivers import Receivers

AT_ONCE = 32  # vectors


class InitialField:
    """The derivative of a field's interpolant in V, on the `used` entries. Collective."""

    def __init__(
        self, V: fem.FunctionSpace, field: Any, name: str, used: Array, controls: Sequence[Control]
    ) -> None:
        self._size, mask = used.size, sparse.diags_array(used.astype(float))
        self._matrices = [
            (control, mask @ _interpolation(V, field, name, control, used.size))
            for control in controls
            if control.is_in(field)
        ]

    def __bool__(self) -> bool:
        return bool(self._matrices)

    def pull(self, vector: Array) -> None:
        """Add the derivatives of vector · interpolant to the controls' sums."""
        for control, matrix in self._matrices:
            control.sums += vector @ matrix

    def push(self) -> Array:
        """Return the interpolant's change in the controls' directions."""
        changes = (matrix @ values(control.direction) for control, matrix in self._matrices)
        return sum(changes, np.zeros(self._size))


class Reading:
    """The derivative of the traces by controls in the quantity itself. All is collective."""

    def __init__(self, located: Located, quantity: Quantity, controls: Sequence[Control]) -> None:
        self._located, self._quantity = located, quantity
        own = (control for control in controls if control.is_in(quantity.expression))
        changes = ((control, control.change(quantity.expression)) for control in own)
        self._changes = [pair for pair in changes if not isinstance(pair[1], ufl.classes.Zero)]

    def __bool__(self) -> bool:
        return bool(self._changes)

    def pull(self, windows: Windows, times: Array, order: int, left: Array, right: Array) -> None:
        """Add to the sums, for the weights `left` (points × components, n) × `right` (n, times)."""
        located, u = self._located, self._quantity.u
        left = left.reshape(located.count, -1, len(right))[located.index]
        for first in range(0, len(right), AT_ONCE):
            for k, entries in enumerate(windows.sums(right[first : first + AT_ONCE], times, order)):
                fields.owned(u.x)[:] = entries
                u.x.scatter_forward()
                for control, change in self._changes:
                    matrix = _at_points(located.evaluate, change, control)
                    control.sums += left[..., first + k].ravel() @ matrix

    def push(self, windows: Windows, times: Array, order: int) -> Array | float:
        """Return the change of the traces."""
        if not self._changes:
            return 0.0
        changed, (first, *others) = copy.copy(self._quantity), (c for _, c in self._changes)
        changed.expression = sum(others, first)
        receivers = Receivers(self._located, changed)
        return receivers.total(windows.traces(receivers.matrix, times, order), times.shape)


def _at_points(evaluate: Evaluator, change: Any, control: Control) -> sparse.csr_array:
    """Return the matrix from the control's direction to the values of a `change`, flat."""
    if control.space is not None:
        return evaluate.matrix(change, control.direction).tocsr()
    return sparse.csr_array(np.transpose([evaluate(change).ravel() for _ in control.each_entry()]))


def _interpolation(
    V: fem.FunctionSpace, field: Any, name: str, control: Control, size: int
) -> sparse.csr_array:
    """Return the matrix from the control's direction to V's owned entries."""
    shape = size, control.sums.size
    if field is control.variable and fields.is_in(V, field):
        return sparse.eye_array(*shape, format="csr")
    if isinstance(change := control.change(field), ufl.classes.Zero):
        return sparse.csr_array(shape)
    if control.space is None:
        columns = [fields.interpolate(V, change, name).x.array[:size] for _ in control.each_entry()]
        return sparse.csr_array(np.transpose(columns))
    if not all(
        elements.has_point_dofs(p) and not p.is_symmetric for p in elements.parts(V.ufl_element())
    ):
        raise ValueError(
            f"{name} can be differentiated by a function only if V's dofs are values at points, or "
            f"if {name} is that function and lies in V; make {control.name} the {name} itself"
        )
    total = sparse.csr_array(shape)
    for evaluate, rows, dofs in _nodes(V, size):
        part = _at_points(evaluate, change, control)[rows].tocoo()
        total += sparse.csr_array((part.data, (dofs[part.row], part.col)), shape)
    return total


def _nodes(V: fem.FunctionSpace, size: int) -> Iterator[tuple[Evaluator, Array, Array]]:
    """For each part of V, yield its owned nodes, and which of the values there is which dof.

    As in interpolation, a node belongs to the last cell that has it.
    """
    index_map = V.mesh.topology.index_map(V.mesh.topology.dim)
    dofs = elements.cell_dofs(V, np.arange(index_map.size_local + index_map.num_ghosts))
    first_dof = first_value = 0
    for part in elements.parts(V.ufl_element()):
        points, width = part.basix_element.points, part.block_size
        own = dofs[:, first_dof : first_dof + part.dim].reshape(-1, width)
        last = len(own) - 1 - np.unique(own[::-1, 0], return_index=True)[1]
        last = last[own[last, 0] < size]
        rows = V.value_size * np.arange(last.size)[:, None] + first_value + np.arange(width)
        cells, node = np.divmod(last, len(points))
        yield Evaluator(V.mesh, cells, points[node]), rows.ravel(), own[last].ravel()
        first_dof, first_value = first_dof + part.dim, first_value + width
