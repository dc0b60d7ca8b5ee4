"""The load vectors of sources that are a shape times a signal."""

from functools import cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, la

from tmu_fem.loads import Impulse, Ricker
from tmu_fem.problem.description import WaveProblem
from tmu_fem.problem.narrow_sources import QuadratureCheck
from tmu_fem.problem.sources import PointSource, Source
from tmu_fem.runtime.checks import Array
from tmu_fem.space import elements, fields
from tmu_fem.space.points import Locator, as_points
from tmu_fem.space.quadrature import Quadrature, quadrature_for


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
    points = [source for source in problem.sources if isinstance(source, PointSource)]
    locator = Locator(V.mesh) if points else None
    load_vector, check = LoadVectors(V), QuadratureCheck(V)
    for number, source in enumerate(problem.sources):
        if isinstance(source, Source):
            vector = load_vector(source.shape)
            check.shape(number, source.shape, vector)
        elif isinstance(source, PointSource) and locator:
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


def _point_vector(V: fem.FunctionSpace, source: PointSource, locator: Locator) -> Array:
    name = "a point source"
    located = locator(as_points(V.mesh, source.x[None], V.mesh.geometry.dim, name), name)
    direction = np.ravel(1.0 if source.direction is None else source.direction)
    unit, b = fem.Function(V), fem.Function(V).x
    for dof in elements.cell_dofs(V, located.cells).ravel():
        unit.x.array[dof] = 1.0
        b.array[dof] = located.evaluate(unit)[0] @ direction
        unit.x.array[dof] = 0.0
    b.scatter_reverse(la.InsertMode.add)
    return fields.owned(b)
