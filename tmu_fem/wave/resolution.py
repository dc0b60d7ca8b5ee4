"""Warn of a source that is too narrow for the quadrature on V's mesh, by trying a finer rule."""

from typing import Any

import numpy as np
import ufl
from ufl.algorithms import estimate_total_polynomial_degree, extract_coefficients

from tmu_fem import checks, parallel
from tmu_fem.checks import Array
from tmu_fem.wave import fields
from tmu_fem.wave.problem import WaveProblem
from tmu_fem.wave.quadrature import CellPoints, Quadrature, quadrature_for
from tmu_fem.wave.sources import Source

_ALLOWED = 0.05  # of ∫ |f|: the edge of a shape a few cells wide stays below it
_POINTS = 100_000  # that a finer rule may spend on a small mesh
_TIMES = 8


def check_sources(problem: WaveProblem) -> None:
    """Check the sources that are formulas in x. Functions and forms are the user's. Collective."""
    V, times = problem.V, problem.T * (np.arange(_TIMES) + 0.382) / _TIMES
    for number, source in enumerate(problem.sources):
        shape = source.shape if isinstance(source, Source) else None
        if callable(source):
            snapshots = [lambda x, t=t, f=source: f(x, t) for t in times.tolist()]
            miss = _miss(quadrature_for(V), snapshots, V.value_shape)
        elif fields.is_ufl(shape):
            if extract_coefficients(shape) or not (own := estimate_total_polynomial_degree(shape)):
                continue
            rule = Quadrature(V.mesh, int(np.max(own)) + V.ufl_element().embedded_superdegree)
            miss = _miss(rule, [shape], V.value_shape)
        elif callable(shape) and not isinstance(shape, ufl.Form):
            miss = _miss(quadrature_for(V), [shape], V.value_shape)
        else:
            continue
        if miss > _ALLOWED:
            checks.warn(
                f"the mesh does not resolve problem.sources[{number}]: quadrature misplaces about "
                f"{miss:.0%} of it, which is not in sol.error; refine the mesh there, or use a "
                "PointSource"
            )


@np.errstate(all="ignore")
def _miss(rule: Quadrature, snapshots: list[Any], shape: fields.Shape) -> float:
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
    return float(error / size) if size else 0.0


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
