"""Sample a load and take its moments, with the work shared among the ranks."""

from collections.abc import Callable
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

from tmu_fem import parallel
from tmu_fem.checks import Array
from tmu_fem.loads.callables import ArrayFunction
from tmu_fem.ode.expressions import NumpyExpression
from tmu_fem.volterra.duhamel import Duhamel
from tmu_fem.volterra.forcing import Sampler
from tmu_fem.volterra.moments import Moments
from tmu_fem.volterra.panels import Panels, merge


class SharedSampler(Sampler):
    """A sampler that understands UFL, and has each rank evaluate a share of the times."""

    def __init__(self, t0: float, T: float, comm: MPI.Intracomm) -> None:
        super().__init__(t0, T)
        self.comm = comm

    def prepare(self, f: Callable[..., Any], name: str) -> tuple[ArrayFunction | Panels, Array]:
        if not isinstance(f, ufl.core.expr.Expr):
            function, breaks = super().prepare(f, name)
            return self._shared(function), breaks
        expression = NumpyExpression(f, name)
        slack = 1e-12 * (self.T - self.t0)
        for field in expression.fields:
            a, b = field.edges[[0, -1]]
            if a > self.t0 + slack or b < self.T - slack:
                raise ValueError(
                    f"{name} lives on a mesh of [{a}, {b}], which does not cover "
                    f"[{self.t0}, {self.T}]"
                )
        if isinstance(f, fem.Function):
            return expression.fields[0], np.empty(0)
        breaks = merge([np.empty(0), *(field.edges for field in expression.fields)])
        return self._shared(expression), breaks

    def _shared(self, f: ArrayFunction) -> ArrayFunction:
        def evaluate(t: Array) -> Array:
            with parallel.together(self.comm):
                own = t[parallel.share(t.size, self.comm)]
                values = f(own) if own.size else own
            return parallel.gather(self.comm, values)

        return evaluate


def own_nodes(nodes: Array, comm: MPI.Intracomm) -> Array:
    """Return the nodes of this rank's share of the cells."""
    own = parallel.share(nodes.size - 1, comm)
    return nodes[own.start : own.stop + 1]


def own_moments(duhamel: Duhamel, nodes: Array, degree: int, comm: MPI.Intracomm) -> Moments:
    """Return the moments of z on this rank's share of the cells.

    Each rank integrates the load over its own span. The earlier ranks' results are its history.
    """
    own = own_nodes(nodes, comm)
    start = duhamel.initial
    if comm.size > 1:
        span = own[[0, -1]]
        gain = duhamel.states(span, np.zeros_like(start))[-1]
        for earlier, added in comm.allgather((span, gain))[: comm.rank]:
            start = duhamel.unloaded().states(earlier, start)[-1] + added
    if own.size == 1:
        series = np.empty((degree + 1, 0, start.size), complex)
        return Moments(series, np.empty((0, start.size, 2)))
    return duhamel.moments(own, degree, start)
