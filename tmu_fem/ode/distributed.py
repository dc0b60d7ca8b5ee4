"""Sample a load and take its moments, with the work shared among the ranks."""

from collections.abc import Callable, Iterator
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

from tmu_fem.loads import Impulse, Ricker, Samples, WeakDerivative
from tmu_fem.loads.callables import ArrayFunction
from tmu_fem.ode.expressions import NumpyExpression
from tmu_fem.runtime import parallel
from tmu_fem.runtime.checks import Array
from tmu_fem.volterra.duhamel import Duhamel
from tmu_fem.volterra.forcing import Forcing, Sampler, open_terms
from tmu_fem.volterra.moments import Moments
from tmu_fem.volterra.panels import Panels, merge
from tmu_fem.volterra.sampling.sample import Sampled

_COMMON = 16  # times at which all ranks evaluate a callable, to see that it is the same one
_SAME = 1e-9  # of its size: ranks on other processors may round it otherwise


class SharedSampler(Sampler):
    """A sampler that understands UFL, and has each rank evaluate a share of the times.

    A load that fails on one rank, or differs between them, is refused on all.
    """

    def __init__(self, t0: float, T: float, comm: MPI.Intracomm) -> None:
        super().__init__(t0, T)
        self.comm = comm

    def forcing(self, f: Any, name: str = "the load") -> Forcing:
        self._require_same(f, name)
        with parallel.together(self.comm):
            return super().forcing(f, name)

    def function(self, g: Any, name: str) -> Sampled:
        self._require_same(g, name)
        with parallel.together(self.comm):
            return super().function(g, name)

    def prepare(self, f: Callable[..., Any], name: str) -> tuple[ArrayFunction | Panels, Array]:
        if not isinstance(f, ufl.core.expr.Expr):
            function, breaks = super().prepare(f, name)
            return self._shared(function, name), breaks
        expression = NumpyExpression(f, name)
        slack = 1e-12 * (self.T - self.t0)
        for field in expression.fields:
            a, b = field.edges[[0, -1]]
            if a > self.t0 + slack or b < self.T - slack:
                raise ValueError(
                    f"{name} lives on a mesh of [{a}, {b}], which does not cover "
                    f"[{self.t0}, {self.T}]"
                )
        with parallel.together(self.comm):
            data = [a.ravel() for field in expression.fields for a in (field.edges, field.series)]
        parallel.require_same(self.comm, **{name: np.concatenate([np.empty(0), *data])})
        if isinstance(f, fem.Function):
            return expression.fields[0], np.empty(0)
        breaks = merge([np.empty(0), *(field.edges for field in expression.fields)])
        return self._shared(expression, name), breaks

    def _require_same(self, f: Any, name: str) -> None:
        if self.comm.size > 1:
            with parallel.together(self.comm):
                outline = np.hstack([0.0, *_outline(f)])
            parallel.require_same(self.comm, **{name: outline})

    def _shared(self, f: ArrayFunction, name: str) -> ArrayFunction:
        compared = self.comm.size == 1

        def evaluate(t: Array) -> Array:
            nonlocal compared
            if not compared:
                self._compare(f, t[:: t.size // _COMMON + 1], name)
                compared = True
            with parallel.together(self.comm):
                own = t[parallel.share(t.size, self.comm)]
                values = f(own) if own.size else own
            return parallel.gather(self.comm, values)

        return evaluate

    def _compare(self, f: ArrayFunction, t: Array, name: str) -> None:
        with parallel.together(self.comm):
            own = f(t)
        values = np.nan_to_num(self.comm.allgather(own), posinf=0.0, neginf=0.0)
        if (np.ptp(values, axis=0) > _SAME * np.abs(values).max(initial=0.0)).any():
            raise ValueError(f"{name} must be the same on every rank")


def _outline(f: Any) -> Iterator[Any]:
    """Yield all the numbers of a load that are known before it is evaluated, and its kinds."""
    for factor, term, breaks in open_terms(f, 1.0, np.empty(0)):
        kinds = Impulse, WeakDerivative, Samples, Ricker, ufl.core.expr.Expr, fem.Function
        yield from (factor, breaks, callable(term), [isinstance(term, kind) for kind in kinds])
        if isinstance(term, Impulse):
            yield from (term.time, term.weight)
        elif isinstance(term, WeakDerivative):
            yield from _outline(term.g)
        elif isinstance(term, Samples):
            yield from (term.times, term.values)
        elif isinstance(term, Ricker):
            yield term.support
        elif not callable(term):
            yield float(term)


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
