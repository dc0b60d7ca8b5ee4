"""Warn of a source that is too narrow for the quadrature on V's mesh, by trying a finer rule."""

from collections.abc import Callable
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

from tmu_fem import checks, parallel
from tmu_fem.checks import Array
from tmu_fem.problem.description import WaveProblem
from tmu_fem.problem.load_vectors import load_vector
from tmu_fem.problem.sources import Source
from tmu_fem.space import fields
from tmu_fem.space.cells import CellPoints
from tmu_fem.space.quadrature import Quadrature, quadrature_for

_ALLOWED = 0.05  # of ∫ |f|: the edge of a shape a few cells wide stays below it
_POINTS = 100_000  # that a finer rule may spend on a small mesh
_TIMES = 8  # at which the two rules are compared for f(x, t)
_SCAN_TIMES = 2048  # find any pulse that the solver promises to find
_SCAN_VALUES = 10**8  # bound the scan's cost on a large mesh to seconds


def check_sources(problem: WaveProblem) -> None:
    """Check the sources that vary in x. A plain number, be it zero, is as the user meant it.

    Collective.
    """
    for number, source in enumerate(problem.sources):
        if callable(source):
            miss = _miss_in_time(problem.V, source, problem.T)
        elif isinstance(source, Source):
            miss = _miss_of_shape(problem.V, source.shape)
        else:
            continue
        if miss is None:
            checks.warn(
                f"problem.sources[{number}] is zero at every quadrature point, and is lost; "
                "if it is narrower than a cell, refine the mesh there, or use a PointSource"
            )
        elif miss > _ALLOWED:
            checks.warn(
                f"the mesh does not resolve problem.sources[{number}]: quadrature misplaces about "
                f"{miss:.0%} of it, which is not in sol.error; refine the mesh there, or use a "
                "PointSource"
            )


def _miss_of_shape(V: fem.FunctionSpace, shape: Any) -> float | None:
    """Return the share that quadrature misplaces, or None if it finds nothing at all."""
    if not (isinstance(shape, ufl.Form) or fields.is_ufl(shape)):
        if not callable(shape):
            return 0.0
        rule = quadrature_for(V)
        miss = _miss(rule, [shape], V.value_shape)
        plain = miss is None and _inspect(rule, shape, V.value_shape, rule.x()) == "plain zero"
        return 0.0 if plain else miss

    functions = extract_coefficients(shape)
    formula = bool(extract_type(shape, ufl.SpatialCoordinate))
    if not (functions or formula):
        return 0.0
    used = [V.ufl_element(), *(function.ufl_element() for function in functions)]
    if isinstance(shape, ufl.Form) or not formula or any(e.has_custom_quadrature for e in used):
        # The rule is the user's own, or suits functions on the mesh.
        return 0.0 if V.mesh.comm.allreduce(int(load_vector(V, shape).any())) else None
    degree = int(np.max(estimate_total_polynomial_degree(expand_derivatives(shape))))
    rule = Quadrature(V.mesh, degree + V.ufl_element().embedded_superdegree, V.ufl_element())
    return _miss(rule, [shape], V.value_shape)


def _miss_in_time(V: fem.FunctionSpace, f: Callable[..., Any], T: float) -> float | None:
    """Do the same for f(x, t). If it is zero at a few times, look for a pulse between them."""
    rule, shape = quadrature_for(V), V.value_shape

    def snapshots(count: int) -> list[Callable[..., Any]]:
        times = T * (np.arange(count) + 0.382) / count
        return [lambda x, t=t: f(x, t) for t in times.tolist()]

    if (miss := _miss(rule, snapshots(_TIMES), shape)) is not None:
        return miss
    points = len(rule.points) * V.mesh.topology.index_map(V.mesh.topology.dim).size_global
    kinds, x = set(), rule.x()
    for snapshot in snapshots(int(np.clip(_SCAN_VALUES // points, _TIMES, _SCAN_TIMES))):
        kinds.add(_inspect(rule, snapshot, shape, x))
        if "not zero" in kinds:
            return _miss(rule, [snapshot], shape)
    return None if "zero" in kinds else 0.0


def _inspect(rule: Quadrature, field: Any, shape: fields.Shape, x: Array) -> str:
    """Tell whether a callable is "not zero" at x, "zero", or a "plain zero" that ignores x."""
    with parallel.together(rule.mesh.comm):
        values = fields.values_at(field, x, shape, "a source")
    found, varies = parallel.total(
        rule.mesh.comm, [int(values.any()), int(values.size and values.strides[0])]
    )
    return "not zero" if found else "zero" if varies else "plain zero"


@np.errstate(all="ignore")
def _miss(rule: Quadrature, snapshots: list[Any], shape: fields.Shape) -> float | None:
    """Return the cells' errors of integration, relative to the integral of the modulus."""
    mesh, dim = rule.mesh, rule.mesh.topology.dim
    across = (_POINTS / mesh.topology.index_map(dim).size_global) ** (1 / dim)
    finer = Quadrature(mesh, max(rule.degree + 2, min(2 * int(across) - 1, 120 // dim**2 + 1)))
    volumes = CellPoints(mesh, rule.points.mean(axis=0)[None]).volumes()[:, 0]
    sums = np.zeros(2)
    for field in snapshots:
        (a, size_a), (b, size_b) = (_means(q, field, shape) for q in (rule, finer))
        sums += volumes @ np.abs(a - b).sum(axis=1), volumes @ np.maximum(size_a, size_b)
    error, size = parallel.total(mesh.comm, sums)
    return float(error / size) if size else None


def _means(rule: Quadrature, field: Any, shape: fields.Shape) -> tuple[Array, Array]:
    """Return the mean of a field, and of its modulus, on each cell."""
    weights, size = rule.reference_weights / rule.reference_weights.sum(), int(np.prod(shape))
    means, moduli = [], []
    for cells, _ in rule.chunks():
        if fields.is_ufl(field):
            values = rule.evaluate(field, cells)
        else:
            with parallel.together(rule.mesh.comm):
                values = fields.values_at(field, rule.x(cells), shape, "a source")
        values = values.reshape(-1, weights.size, size)
        means.append(weights @ values)
        moduli.append(np.abs(values).sum(axis=2) @ weights)
    return np.concatenate(means), np.concatenate(moduli)
