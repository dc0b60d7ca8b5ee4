"""Warn of a source that is too narrow for the quadrature on V's mesh, by trying a finer rule."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import (
    estimate_total_polynomial_degree,
    expand_derivatives,
    extract_coefficients,
    extract_type,
)

from tmu_fem.runtime import checks, parallel
from tmu_fem.runtime.checks import Array
from tmu_fem.space import elements, fields
from tmu_fem.space.cells import CellPoints
from tmu_fem.space.evaluation import Evaluator
from tmu_fem.space.quadrature import Quadrature, quadrature_for

ALLOWED = 0.05  # of ∫ |f|: the edge of a shape a few cells wide stays below it
POINTS = 100_000  # that a finer rule may spend on a small mesh
CELLS = 400  # on a large mesh: the most loaded, and as many others, stand for all
TIMES = 8  # at which the two rules are compared for f(x, t)
SCAN_TIMES = 2048  # find any pulse that the solver promises to find
SCAN_VALUES = 10**8  # bound the scan's cost on a large mesh to seconds


class QuadratureCheck:
    """Checks the sources that vary in x. A plain number, be it zero, is as the user meant it.

    `number` is a source's place in the problem, and `load` its vector. All is collective.
    """

    def __init__(self, V: fem.FunctionSpace) -> None:
        self._V, self._comm = V, V.mesh.comm

    def shape(self, number: int, shape: Any, load: Array) -> None:
        """Check the shape of a `Source`."""
        is_zero = not self._comm.allreduce(int(load.any()))
        if not (isinstance(shape, ufl.Form) or fields.is_ufl(shape)):
            if callable(shape) and not (is_zero and self._inspect(shape) == "plain zero"):
                _warn(number, self._miss(self._rule, [shape], load))
            return

        functions = extract_coefficients(shape)
        formula = bool(extract_type(shape, ufl.SpatialCoordinate))
        element = self._V.ufl_element()
        used = [element, *(function.ufl_element() for function in functions)]
        if isinstance(shape, ufl.Form) or not formula or any(e.has_custom_quadrature for e in used):
            # The rule is the user's own, or suits functions on the mesh.
            _warn(number, None if is_zero and (functions or formula) else 0.0)
            return
        shape = expand_derivatives(shape)
        degree = int(np.max(estimate_total_polynomial_degree(shape)))
        rule = Quadrature(self._V.mesh, degree + element.embedded_superdegree, element)
        _warn(number, self._miss(rule, [shape], load))

    def in_time(self, number: int, f: Callable[..., Any], T: float, load: Array) -> None:
        """Check f(x, t). If it is zero at a few times, look for a pulse between them."""

        def snapshots(count: int) -> list[Callable[..., Any]]:
            times = T * (np.arange(count) + 0.382) / count
            return [lambda x, t=t: f(x, t) for t in times.tolist()]

        miss, kinds = self._miss(self._rule, snapshots(TIMES), load), set()
        if miss is None:
            points = self._comm.allreduce(self._x.shape[1])
            for snapshot in snapshots(int(np.clip(SCAN_VALUES // points, TIMES, SCAN_TIMES))):
                kinds.add(self._inspect(snapshot))
                if "not zero" in kinds:
                    miss = self._miss(self._rule, [snapshot], load) or 0.0
                    break
        _warn(number, 0.0 if kinds == {"plain zero"} else miss)

    @cached_property
    def _rule(self) -> Quadrature:
        return quadrature_for(self._V)

    @cached_property
    def _x(self) -> Array:
        return self._rule.x()

    def _inspect(self, field: Any) -> str:
        """Tell whether a callable is "not zero", "zero", or a "plain zero" that ignores x."""
        with parallel.together(self._comm):
            values = fields.values_at(field, self._x, self._V.value_shape, "a source")
        flags = [int(values.any()), int(values.size and values.strides[0])]
        found, varies = parallel.total(self._comm, flags)
        return "not zero" if found else "zero" if varies else "plain zero"

    @np.errstate(all="ignore")
    def _miss(self, rule: Quadrature, snapshots: list[Any], load: Array) -> float | None:
        """Return the share of ∫ |f| that the rule misplaces, or None if there is nothing."""
        mesh, dim = rule.mesh, rule.mesh.topology.dim
        across = (POINTS / mesh.topology.index_map(dim).size_global) ** (1 / dim)
        finer = Quadrature(mesh, max(rule.degree + 2, min(2 * int(across) - 1, 120 // dim**2 + 1)))
        cells, counts = self._sample_cells(load)
        J = CellPoints(mesh, rule.points.mean(axis=0)[None], cells).jacobians()[:, 0]
        volumes, sums = counts * np.sqrt(np.abs(np.linalg.det(J.mT @ J))), np.zeros(2)
        for field in snapshots:
            (a, size_a), (b, size_b) = (self._means(q, cells, field) for q in (rule, finer))
            sums += volumes @ np.abs(a - b).sum(axis=1), volumes @ np.maximum(size_a, size_b)
        error, size = parallel.total(self._comm, sums)
        return float(error / size) if size else None

    def _sample_cells(self, load: Array) -> tuple[Array, Array]:
        """Return some of this rank's cells, and how many each stands for."""
        sizes = np.abs(fields.function(self._V, load).x.array)[self._cell_dofs].max(axis=0)
        if sizes.size <= 2 * CELLS or not sizes.any():
            return np.arange(sizes.size), np.ones(sizes.size)
        order = np.argpartition(-sizes, CELLS)
        others = np.random.default_rng(0).choice(order[CELLS:], CELLS, replace=False)
        return np.append(order[:CELLS], others), np.repeat([1, sizes.size / CELLS - 1], CELLS)

    @cached_property
    def _cell_dofs(self) -> Array:
        topology = self._V.mesh.topology
        cells = np.arange(topology.index_map(topology.dim).size_local)
        return np.ascontiguousarray(elements.cell_dofs(self._V, cells).T)

    def _means(self, rule: Quadrature, cells: Array, field: Any) -> tuple[Array, Array]:
        """Return the mean of a field, and of its modulus, on each cell."""
        points, shape = CellPoints(rule.mesh, rule.points, cells), self._V.value_shape
        weights = rule.reference_weights / rule.reference_weights.sum()
        means, moduli = [], []
        for part, _ in points.chunks():
            if not fields.is_ufl(field):
                with parallel.together(self._comm):
                    values = fields.values_at(field, points.x(part), shape, "a source")
            else:
                values = _formula_at(points, cells, part, field)
            values = values.reshape(-1, weights.size, self._V.value_size)
            means.append(weights @ values)
            moduli.append(np.abs(values).sum(axis=2) @ weights)
        return np.concatenate(means), np.concatenate(moduli)


def _formula_at(points: CellPoints, cells: Array, part: slice, formula: Any) -> Array:
    """Evaluate without compiling, unless the formula holds something that NumPy does not know."""
    own = cells[part]
    each = np.repeat(own, len(points.points)), np.tile(points.points, (own.size, 1))
    try:
        with parallel.together(points.mesh.comm):
            return Evaluator(points.mesh, *each)(formula)
    except ValueError:
        return points.evaluate(formula, part)


def _warn(number: int, miss: float | None) -> None:
    if miss is None:
        checks.warn(
            f"problem.sources[{number}] is zero at every quadrature point, and is lost; "
            "if it is narrower than a cell, refine the mesh there, or use a PointSource"
        )
    elif miss > ALLOWED:
        checks.warn(
            f"the mesh does not resolve problem.sources[{number}]: quadrature misplaces about "
            f"{miss:.0%} of it, which is not in sol.error; refine the mesh there, or use a "
            "PointSource"
        )
