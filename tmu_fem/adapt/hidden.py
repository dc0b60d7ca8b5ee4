"""The error from initial data that the nodes of both spaces miss, which no comparison shows."""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from tmu_fem.adapt.spaces import degree_of
from tmu_fem.adapt.surplus import CellNorm
from tmu_fem.evolution.interface import Norm
from tmu_fem.problem.description import WaveProblem
from tmu_fem.runtime import parallel
from tmu_fem.runtime.checks import TINY, Array
from tmu_fem.space import fields
from tmu_fem.space.quadrature import Quadrature

HIDDEN = 10.0  # times the squared difference of the two interpolants: what the richer one misses
DEGREES = {1: 60, 2: 24, 3: 10}  # of the rule at whose points we look, by dimension


def hidden_squares(
    problem: WaveProblem, richer: WaveProblem, stiffness: CellNorm, mass: CellNorm, norm: Norm
) -> Array:
    """Return the squared error on each cell, were what is missed to ring undamped. Collective."""
    k, m = stiffness.traces, mass.traces
    weights = (k, m) if norm == Norm.ENERGY else (m, m * m / np.maximum(k, TINY))
    squares = np.zeros(len(k))
    for name, weight in zip(("u0", "v0"), weights, strict=True):
        if _is_formula(getattr(richer, name)):
            squares += problem.T * (weight * _missed(problem, richer, name)).sum(axis=1)
    return squares


def _is_formula(field: Any) -> bool:
    if not fields.is_ufl(field):
        return callable(field)
    sampled = any(e.has_custom_quadrature for e in ufl.algorithms.extract_elements(field))
    return bool(ufl.algorithms.extract_type(field, ufl.SpatialCoordinate)) and not sampled


def _missed(problem: WaveProblem, richer: WaveProblem, name: str) -> Array:
    """Return mean squares (cells, components) of the interpolation error, where that is hidden."""
    W, field = richer.V, getattr(richer, name)
    rule = Quadrature(W.mesh, max(DEGREES[W.mesh.topology.dim], 2 * degree_of(W) + 2))
    weights = np.abs(rule.reference_weights) / np.abs(rule.reference_weights).sum()
    interpolants = [fields.interpolate(p.V, getattr(p, name), name) for p in (problem, richer)]
    parts = []
    for cells, _ in rule.chunks():
        if fields.is_ufl(field):
            values = rule.evaluate(field, cells)
        else:
            with parallel.together(W.mesh.comm):
                values = fields.values_at(field, rule.x(cells), W.value_shape, name)
        coarse, rich = (_values(u, rule.points, cells) for u in interpolants)
        missed = weights @ (values.reshape(rich.shape) - rich) ** 2
        parts.append(np.where(missed > HIDDEN * (weights @ (rich - coarse) ** 2), missed, 0.0))
    return np.concatenate(parts)


def _values(u: fem.Function, points: Array, cells: slice) -> Array:
    V, topology = u.function_space, u.function_space.mesh.topology
    nodes = V.dofmap.list[: topology.index_map(topology.dim).size_local][cells]
    table = V.element.basix_element.tabulate(0, points)[0, ..., 0]
    return table @ u.x.array.reshape(-1, V.dofmap.bs)[nodes]
