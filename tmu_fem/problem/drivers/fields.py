"""Boundary values g(x, t), as their start plus a short sum of `Driver`s.

The compression of callables gives many terms, which follow g in time far more closely than asked,
since the energy holds their slopes. Dropping the last terms leaves the others as smooth as g.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from scipy import fft

from tmu_fem.evolution.system import Driver
from tmu_fem.problem.callables.compression import separate
from tmu_fem.problem.callables.snapshots import Snapshots, change_of
from tmu_fem.problem.drivers.ramps import ramped
from tmu_fem.runtime import parallel
from tmu_fem.runtime.checks import TINY, Array
from tmu_fem.runtime.progress import Progress
from tmu_fem.space import elements, fields
from tmu_fem.space.cells import CellPoints
from tmu_fem.volterra.panels import POINTS, Panels

NAME = "a DrivenBoundary's field"
JUST_AFTER = 1e-50  # of T: a boundary starts from its limit at t = 0, as it does with a signal
IN_TIME, FINEST = 1e-3, 1e-13  # of the accuracy, for the panels; and round-off


class Driving(NamedTuple):
    """A field's change since its start, and how far the `drivers` are from that."""

    drivers: list[Driver]
    error: float  # relative: the larger of that of the values and that of their speed
    dropped: float  # the speed of the terms that were left out: its weighted L² norm
    ramps: Array  # relative, by `Norm`


class DrivenField:
    """g on those dofs of a condition that are marked as `held`. All is collective.

    Attributes:
        start: its values at t = 0, on all owned dofs.
    """

    def __init__(
        self,
        V: fem.FunctionSpace,
        bc: fem.DirichletBC,
        held: Array,
        g: Callable[..., Any],
        T: float,
    ) -> None:
        self._comm, self._T, self._dofs = V.mesh.comm, T, np.flatnonzero(held)
        self._shape, first = _values_of(V, bc)
        x, components = _points_of(V, held)
        x, point = np.unique(x, axis=0, return_inverse=True)
        self._x, self._point = x.T.copy(), point.ravel()
        self._entries = int(np.prod(self._shape)) * self._point + components - first
        self._change = change_of(g, self._shape, NAME, JUST_AFTER * T)
        self.start = np.zeros(held.size)
        with parallel.together(self._comm):
            values = fields.values_at(lambda x: g(x, JUST_AFTER * T), self._x, self._shape, NAME)
        self.start[held] = values.ravel()[self._entries]

    def driving(
        self, weights: Array, accuracy: float, memory: float, progress: Progress
    ) -> Driving:
        """Compress to the relative `accuracy`, in the norm with these `weights` of the dofs."""
        roots = np.sqrt(weights[self._dofs])
        shapes, signals, error = self._separated(roots, accuracy, memory, progress)
        if not signals:
            return Driving([], error, 0.0, np.zeros(2))

        speeds = [signal.derivative() for signal in signals]
        squares = np.array([[f.inner(f) for f in functions] for functions in (signals, speeds)])
        tails = np.sqrt(np.cumsum(np.pad(squares, [(0, 0), (0, 1)])[:, ::-1], axis=1)[:, ::-1])
        size, speed = np.maximum(tails[:, 0], TINY)
        shares = np.maximum(tails[0] / size, tails[1] / speed)
        count = int((shares > accuracy).sum())
        # What a panel's polynomial misses turns about as often as it has points.
        turning = POINTS * (signals[0].edges.size - 1) / self._T
        error = shares[count] + error * np.clip(turning * size / speed, 1.0, 1 / np.sqrt(FINEST))

        shapes, signals = _levelled(shapes[:count], signals[:count])
        signals, ramps = ramped(signals, NAME, from_zero=True)
        values = np.zeros((count, weights.size))
        values[:, self._dofs] = shapes / roots
        drivers = list(map(Driver, values, signals))
        return Driving(drivers, float(error), float(tails[1, count]), ramps)

    def _separated(
        self, roots: Array, accuracy: float, memory: float, progress: Progress
    ) -> tuple[Array, list[Panels], float]:
        """Return shapes × `roots`, which are orthonormal; their signals; and the relative error."""
        weights = np.bincount(self._point, roots**2, self._x.shape[1])
        snapshots = Snapshots(self._change, self._x, weights, self._shape, self._comm, NAME)
        dof_of = np.full(snapshots.roots.size, -1)
        dof_of[self._entries] = np.arange(roots.size)

        def on_dofs(entries: Array, values: Array) -> tuple[Array, Array]:
            is_held = dof_of[entries] >= 0
            dofs = dof_of[entries[is_held]]
            return dofs, values[is_held] * roots[dofs, None]

        finer = max(IN_TIME * accuracy, FINEST)
        return separate(snapshots, on_dofs, roots.size, self._T, finer, memory, progress)[:3]


def _levelled(shapes: Array, signals: list[Panels]) -> tuple[Array, list[Panels]]:
    """Rotate the terms until they are about equally large.

    Each has the error of the whole, which in a faint one would look like kinks to a method.
    """
    mixed = fft.dct([signal.series for signal in signals], type=4, axis=0, norm="ortho")
    shapes = fft.dct(shapes, type=4, axis=0, norm="ortho")
    return shapes, [Panels(signals[0].edges, series) for series in mixed]


def _values_of(V: fem.FunctionSpace, bc: fem.DirichletBC) -> tuple[fields.Shape, int]:
    """Return the value shape of a condition's space, and its first component among V's."""
    domain, element, first = V.mesh.ufl_domain(), V.ufl_element(), 0
    for k in bc._cpp_object.function_space.component():
        first += sum(ufl.FunctionSpace(domain, e).value_size for e in element.sub_elements[:k])
        element = element.sub_elements[k]
    return ufl.FunctionSpace(domain, element).value_shape, first


def _points_of(V: fem.FunctionSpace, held: Array) -> tuple[Array, Array]:
    """Return the point (n, 3) and the component of V whose value each held dof is."""
    all_dofs = elements.cell_dofs(V, np.arange(len(V.dofmap.list)))
    is_held = np.append(held, False)[np.minimum(all_dofs, held.size)]  # a ghost is not
    cells, first = np.flatnonzero(is_held.any(axis=1)), 0
    x, component = np.zeros((held.size, 3)), np.zeros(held.size, int)
    with parallel.together(V.mesh.comm):
        for element, components in elements.components(V):
            own, first = slice(first, first + element.dim), first + element.dim
            cell, place = np.nonzero(is_held[cells, own])
            if not cell.size:
                continue
            if not elements.has_point_dofs(element):
                raise ValueError(
                    f"{NAME} needs degrees of freedom that are values at points, which those of "
                    f"{element} are not; give a sum of DrivenBoundary(bc, signal)"
                )
            nodes = element.basix_element.points
            points = CellPoints(V.mesh, nodes, cells).x().T.reshape(cells.size, -1, 3)
            dofs, (node, k) = all_dofs[cells, own][cell, place], divmod(place, element.block_size)
            x[dofs], component[dofs] = points[cell, node], components.start + k
    return x[held], component[held]
