"""The functions and constants by which we differentiate, and UFL's derivatives by them."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, la
from dolfinx.mesh import Mesh
from ufl.algorithms import expand_derivatives
from ufl.corealg.traversal import traverse_unique_terminals

from tmu_fem.runtime import checks, parallel
from tmu_fem.runtime.checks import Array
from tmu_fem.space import fields

type Variable = fem.Function | fem.Constant
KINDS = fem.Function, fem.Constant


class Control:
    """A function or a constant. All is collective.

    Attributes:
        direction: another like it, which the forms of `change` read.
        sums: this rank's part of the gradient that is being added up, flat and with ghosts.
    """

    def __init__(self, variable: Variable, name: str, mesh: Mesh) -> None:
        self.variable, self.name, self._mesh = variable, name, mesh
        self.direction: Variable
        if isinstance(variable, fem.Function):
            self.space: fem.FunctionSpace | None = variable.function_space
            self.direction = fields.zero(variable.function_space)
        else:
            self.space, self.direction = None, fem.Constant(mesh, np.zeros(variable.ufl_shape))
        self.sums = np.zeros(values(variable).size)

    def is_in(self, item: Any) -> bool:
        """Tell whether a form or an expression holds it. Not collective."""
        return any(other is self.variable for other in variables(item))

    def change(self, item: Any, direction: Any = None) -> Any:
        """Return the derivative of a form or an expression, by default in the `direction`."""
        direction = self.direction if direction is None else direction
        if self.space is not None:
            return expand_derivatives(ufl.derivative(item, self.variable, direction))
        step = ufl.variable(fem.Constant(self._mesh, 0.0))
        moved = ufl.replace(item, {self.variable: self.variable + step * direction})
        return expand_derivatives(ufl.diff(moved, step))

    def each_entry(self) -> Iterator[int]:
        """Make a constant's `direction` each unit vector in turn."""
        direction = values(self.direction)
        for k in range(direction.size):
            direction[:] = np.arange(direction.size) == k
            yield k

    def aim(self, direction: Any) -> None:
        """Take a user's `direction`."""
        name = f"the direction of {self.name}"
        with parallel.together(self._mesh.comm):
            if self.space is None:
                direction = direction.value if isinstance(direction, fem.Constant) else direction
                entries, shape = checks.measures(name, direction), self.variable.ufl_shape
                if entries.shape != shape:
                    raise ValueError(f"{name} must have the shape {shape}, got {entries.shape}")
            elif isinstance(direction, fem.Function) and direction.function_space == self.space:
                entries = checks.reals(name, fields.owned(direction.x))
            else:
                raise ValueError(f"{name} must be a fem.Function in the control's own space")
        if self.space is None:
            parallel.require_same(self._mesh.comm, **{name: entries})
        _set(self.direction, entries.ravel())

    def gradient(self) -> fem.Function | Array:
        """Add up the ranks' `sums`."""
        if self.space is None:
            return parallel.total(self._mesh.comm, self.sums).reshape(self.variable.ufl_shape)
        gradient = fields.zero(self.space, "gradient")
        gradient.x.array[:] = self.sums
        gradient.x.scatter_reverse(la.InsertMode.add)
        gradient.x.scatter_forward()
        return gradient

    def gathered(self, item: Variable | Array) -> Array:
        """Return all entries of the control or of its gradient, in the order of the global dofs."""
        if isinstance(item, fem.Function):
            return parallel.gather(self._mesh.comm, fields.owned(item.x).copy())
        return np.array(item.value if isinstance(item, fem.Constant) else item).ravel()

    def scatter(self, entries: Array, item: Variable) -> None:
        """Give the control or its direction such entries."""
        if isinstance(item, fem.Function):
            entries = entries[slice(*item.x.block_size * np.array(item.x.index_map.local_range))]
        _set(item, entries)


class Functional:
    """A form without arguments, whose derivatives are added to the controls' `sums`."""

    def __init__(self, form: ufl.Form, controls: Sequence[Control]) -> None:
        self._forms = []
        for control in (control for control in controls if control.is_in(form)):
            change = control.change(form, control.space and ufl.TestFunction(control.space))
            if not change.empty():
                self._forms.append((control, fem.form(change)))

    def add(self) -> None:
        """Add them at the coefficients' present values. Not collective."""
        for control, form in self._forms:
            if control.space is not None:
                fem.assemble_vector(control.sums, form)
                continue
            for k in control.each_entry():
                control.sums[k] += fem.assemble_scalar(form)


def checked(controls: Any, mesh: Mesh) -> list[Control]:
    """Return a user's control, or list of them. Collective."""
    with parallel.together(mesh.comm):
        items = list(controls) if isinstance(controls, list | tuple) else [controls]
        if not items:
            raise ValueError("give at least one control")
        for number, item in enumerate(items):
            _check(item, f"controls[{number}]", mesh)
            if any(np.may_share_memory(values(item), values(other)) for other in items[:number]):
                raise ValueError(f"controls[{number}] repeats an earlier control; give it once")
    shapes = [(isinstance(item, fem.Function), item.ufl_shape) for item in items]
    parallel.require_same(mesh.comm, controls=str(shapes))
    return [Control(item, f"controls[{number}]", mesh) for number, item in enumerate(items)]


def _check(item: Any, name: str, mesh: Mesh) -> None:
    if not isinstance(item, KINDS):
        raise ValueError(
            f"{name} must be a fem.Function or a fem.Constant, got {type(item).__name__}"
        )
    fields.check_field(mesh, item, item.ufl_shape, name)
    if isinstance(item, fem.Function) and item.function_space.component():
        raise ValueError(f"{name} is a part of a function; give the whole, and use ufl.split")


def values(item: Variable) -> Array:
    """Return a flat view of this rank's entries, with the ghosts."""
    return item.x.array if isinstance(item, fem.Function) else item.value.reshape(-1)


def variables(item: Any) -> list[Variable]:
    """Return the functions and the constants in a form or an expression. All else has none."""
    if isinstance(item, ufl.Form):
        return [*item.coefficients(), *item.constants()]
    if not fields.is_ufl(item):
        return []
    return [node for node in traverse_unique_terminals(item) if isinstance(node, KINDS)]


@contextmanager
def swapped(arrays: Iterable[tuple[Array, Array | float]]) -> Iterator[None]:
    """Give arrays other entries within a block."""
    pairs = list(arrays)
    before = [array.copy() for array, _ in pairs]
    try:
        for array, entries in pairs:
            array[...] = entries
        yield
    finally:
        for (array, _), entries in zip(pairs, before, strict=True):
            array[...] = entries


def _set(item: Variable, entries: Array) -> None:
    values(item)[: entries.size] = entries
    if isinstance(item, fem.Function):
        item.x.scatter_forward()
