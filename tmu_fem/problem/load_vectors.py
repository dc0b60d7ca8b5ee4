"""The load vectors of sources that are a shape times a signal."""

from functools import cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, la

from tmu_fem.loads import Impulse, Ricker
from tmu_fem.problem.description import WaveProblem
from tmu_fem.problem.narrow_sources import QuadratureCheck
from tmu_fem.problem.sources import MomentSource, PointSource, Source
from tmu_fem.runtime.checks import Array
from tmu_fem.space import fields
from tmu_fem.space.points import Locator, as_points
from tmu_fem.space.quadrature import Quadrature, quadrature_for

AT_POINTS = PointSource, MomentSource


class LoadVectors:
    """Tests sources' shapes with V. Callables share one rule and one compiled form. Collective."""

    def __init__(self, V: fem.FunctionSpace) -> None:
        self._V = V

    def __call__(self, shape: Any) -> Array:
        """Return the owned entries."""
        V, name = self._V, "a source's shape"
        if isinstance(shape, ufl.Form):
            form = fem.form(shape)
        elif isinstance(shape, ufl.classes.Zero):
            return fields.owned(fem.Function(V).x)
        elif fields.is_ufl(shape):
            form = fem.form(ufl.inner(shape, ufl.TestFunction(V)) * ufl.dx(V.mesh))
        else:
            rule, values, form = self._sampled
            rule.sample(shape, V.value_shape, name, values)
        vector = fields.assemble(form)
        fields.require_finite(V.mesh, vector, name)
        return vector

    @cached_property
    def _sampled(self) -> tuple[Quadrature, Array, fem.Form]:
        rule = quadrature_for(self._V)
        function, values = rule.coefficient(self._V.value_shape)
        return rule, values, fem.form(ufl.inner(function, ufl.TestFunction(self._V)) * rule.dx)


def by_signal(problem: WaveProblem) -> list[tuple[Array, Any]]:
    """Return the separable sources as (vector, signal). Those with one signal become one.

    Warns of a shape that is too narrow for its quadrature.
    """
    V, groups = problem.V, list[tuple[Array, Any]]()
    has_points = any(isinstance(source, AT_POINTS) for source in problem.sources)
    locator = Locator(V.mesh) if has_points else None
    load_vector, check = LoadVectors(V), QuadratureCheck(V)
    for number, source in enumerate(problem.sources):
        if isinstance(source, Source):
            vector = load_vector(source.shape)
            check.shape(number, source.shape, vector)
        elif isinstance(source, AT_POINTS) and locator:
            vector = _point_vector(V, source, locator)
        else:
            continue
        for total, signal in groups:
            plain = type(signal) is type(source.signal) in (Ricker, Impulse, float, int)
            if signal is source.signal or (plain and signal == source.signal):
                total += vector
                break
        else:
            groups.append((vector, source.signal))
    return groups


def _point_vector(
    V: fem.FunctionSpace, source: PointSource | MomentSource, locator: Locator
) -> Array:
    v, is_moment = fields.zero(V), isinstance(source, MomentSource)
    name = "a MomentSource" if is_moment else "a point source"
    point = as_points(V.mesh, source.x[None], V.mesh.geometry.dim, name)
    if isinstance(source, MomentSource):
        evaluator, shares = locator.around(point, name)
        rows, weights = evaluator.matrix(ufl.grad(v), v), np.outer(shares, source.tensor)
    else:
        located = locator(point, name)
        direction = 1.0 if source.direction is None else source.direction
        rows, weights = (
            located.evaluate.matrix(v, v),
            np.outer(np.ones(located.cells.size), direction),
        )
    v.x.array[:] = weights.ravel() @ rows.tocsr()
    v.x.scatter_reverse(la.InsertMode.add)
    return fields.owned(v.x)
