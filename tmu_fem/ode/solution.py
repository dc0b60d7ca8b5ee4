"""The result of `solve_ode`."""

from functools import cached_property
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike

from tmu_fem.loads.callables import vectorised
from tmu_fem.ode.distributed import SharedSampler
from tmu_fem.runtime import checks
from tmu_fem.runtime.checks import Array
from tmu_fem.runtime.on_demand import OnDemand
from tmu_fem.volterra import legendre
from tmu_fem.volterra.duhamel import project
from tmu_fem.volterra.panels import Panels


class ErrorNorms(NamedTuple):
    """‖u − u_h‖ and ‖u' − u_h'‖, both in L²."""

    l2: float
    h1: float


class OdeSolution:
    """The discrete solution u_h. Every rank holds all of it, and may evaluate it alone.

    What it hands out is yours to change: its methods read none of it.

    Attributes:
        nodes: the sorted nodes of the mesh.
        degree: the polynomial degree.
        error: ‖u − u_h‖ in H¹_μ, computed without knowing u. With `extra`, the part that is due
            to the iteration is an estimate.
        cell_errors: the same on each cell, in the order of time; their squares add up to error².
        norm: ‖u_h‖ in H¹_μ.
        converged: False if a tolerance was missed, or if `extra` spoils a given mesh's accuracy.
    """

    def __init__(
        self,
        function: OnDemand[fem.Function],
        values: Panels,
        slopes: Panels,
        errors: Array,
        norm: float,
    ) -> None:
        self._function = function
        self.nodes = values.edges.copy()
        self.degree = len(values.series) - 1
        self.cell_errors = errors
        self.error = float(np.linalg.norm(errors))
        self.norm = norm
        self.converged = True
        self._values, self._slopes = values, slopes

    def __repr__(self) -> str:
        return (
            f"OdeSolution(cells={self._values.edges.size - 1}, degree={self.degree}, "
            f"error={self.error:.2e}, norm={self.norm:.2e})"
        )

    @cached_property
    def function(self) -> fem.Function:
        """u_h as a `dolfinx.fem.Function`, distributed over the ranks.

        From its first use on, the result holds a mesh and its MPI communicators. For a result
        with 32 newer ones, a rank that asks alone gets a copy of the whole, and a warning.
        """
        return self._function.give()

    def __call__(self, t: ArrayLike) -> Any:
        """Return u_h(t), for a number or an array."""
        return self._values(checks.times_within(t, *self._values.edges[[0, -1]]))[()]

    def derivative(self, t: ArrayLike) -> Any:
        """Return u_h'(t); at an inner node, the limit from the right."""
        return self._slopes(checks.times_within(t, *self._values.edges[[0, -1]]))[()]

    def error_norms(self, u: Any, du: Any, *, gauss_points: int | None = None) -> ErrorNorms:
        """Return the L² and H¹ errors against an exact solution `u` with derivative `du`.

        The integrals are adaptive, and accurate for singular solutions too. With
        `gauss_points`, a fixed Gauss rule on each cell is used instead, and `u` and `du`
        must be plain callables.
        """
        pairs = ((u, self._values, "the exact solution"), (du, self._slopes, "its derivative"))
        if gauss_points is None:
            return ErrorNorms(*(self._distance(*pair) for pair in pairs))
        rule = legendre.gauss(checks.count("gauss_points", gauss_points, 100))
        return ErrorNorms(*(self._gauss_distance(*pair, rule) for pair in pairs))

    def _distance(self, exact: Any, discrete: Panels, name: str) -> float:
        nodes = discrete.edges
        sampled = SharedSampler(nodes[0], nodes[-1], MPI.COMM_SELF).function(exact, name)
        moments = project(sampled.panels, nodes, len(discrete.series) - 1, sampled.hidden)
        return float(np.sqrt(moments.distance(nodes, discrete.series[..., None]).sum()))

    def _gauss_distance(
        self, exact: Any, discrete: Panels, name: str, rule: legendre.Rule
    ) -> float:
        if not callable(exact) or isinstance(exact, ufl.core.expr.Expr):
            raise ValueError(f"with gauss_points, {name} must be a plain callable of t")
        widths = np.diff(discrete.edges)
        t = (discrete.edges[:-1] + widths * (rule.points[:, None] + 1) / 2).ravel()
        difference = checks.reals(name, vectorised(exact, name)(t)) - discrete(t)
        return float(np.sqrt(rule.weights @ difference.reshape(-1, widths.size) ** 2 @ widths))
