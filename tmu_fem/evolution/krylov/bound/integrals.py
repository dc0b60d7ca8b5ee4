"""Upper bounds on the L² norms of a residual ρ on time cells, with no quadrature.

The kernel gives each oscillator's Legendre series, and the exact norm of what that omits. The
series are combined, so that they cancel as ρ does. What they omit is added up without its signs,
unless `Tails` can do better.
"""

from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from numpy.polynomial.legendre import legint

from tmu_fem.evolution.krylov.bound.events import Events
from tmu_fem.evolution.krylov.bound.residual import Residual
from tmu_fem.evolution.krylov.bound.tails import Tails
from tmu_fem.runtime import parallel
from tmu_fem.runtime.checks import Array
from tmu_fem.volterra import legendre
from tmu_fem.volterra.mixture import Mixture

RATE, VALUE, ONCE, TWICE = range(4)  # ρ', ρ, P = ∫ρ + steps, and ∫P
IN_FLIGHT = 2**21  # coefficients, so that a long run takes no more memory than a short one
FEWEST_CELLS = 8  # in a stretch


class Norms(NamedTuple):
    """The sums over the terms of the L² norms, from RATE to TWICE."""

    on_cells: Array  # (4, cells)
    whole: Array  # (4,)


class Integrals:
    """Goes through the cells of a mesh, which must have a node at each of the `events`.

    `steps` (events, rows) are added to the first term's P from their times on. The `degree` must
    be above that of every signal. Collective.
    """

    def __init__(
        self, residual: Residual, events: Events, steps: Array, degree: int, comm: MPI.Intracomm
    ) -> None:
        self._residual, self._comm, self._degree = residual, comm, degree
        self._times, self._steps = events.times, np.cumsum(steps, axis=0)
        terms, rows, modes, _ = residual.of_state.shape
        self._shape, self._own, rate = (terms, rows), parallel.share(modes, comm), residual.rate()
        of_state = np.array([rate.of_state, residual.of_state])[..., self._own, :]
        self._of_state = of_state.reshape(2 * terms * rows, -1).T
        # How much each part of each z can add to a norm: (parts, RATE or VALUE, terms).
        self._reach = np.linalg.norm(of_state, axis=2).reshape(2, terms, -1).transpose(2, 0, 1)

        of_values, of_rates = (x.of_signals.reshape(terms * rows, -1).T for x in (residual, rate))
        signals = [*events.signals, *(signal.derivative() for signal in events.signals)]
        self._signals = Mixture(
            signals, np.block([[of_rates, of_values], [of_values, 0 * of_values]])
        )
        self._stretch = max(IN_FLIGHT // (2 * (degree + 2) * (terms * rows + modes)), FEWEST_CELLS)

    def on(self, nodes: Array) -> tuple[Norms, Norms]:
        """Return upper bounds, and what they would be if the series omitted nothing."""
        tails, terms = Tails(self._residual.oscillators, nodes[-1]), self._shape[0]
        start = self._residual.oscillators.initial[self._own]
        sums, on_cells = np.zeros((2, *self._shape)), np.empty((2, TWICE + 1, nodes.size - 1))
        squares, untaken = np.zeros((2, TWICE + 1, terms)), np.zeros(terms)
        for first in range(0, nodes.size - 1, self._stretch):
            edges = nodes[first : first + self._stretch + 1]
            z, rests, start = self._expanded(edges, start, tails)
            seen = self._seen(edges, z, sums)
            omitted = parallel.total(self._comm, np.tensordot(rests, self._reach, 1))
            pair = np.array(
                [
                    self._with(seen, omitted[:, RATE], omitted[:, VALUE], np.diff(edges)[:, None]),
                    seen,
                ]
            )
            on_cells[..., first : first + edges.size - 1] = pair.sum(axis=-1)
            squares += (pair**2).sum(axis=2)
            others = rests * np.repeat(~tails.taken[self._own], 2) @ self._reach[:, VALUE]
            untaken += (parallel.total(self._comm, others) ** 2).sum(axis=0)

        upper, seen = np.sqrt(squares)
        omitted = tails.norms(self._residual.of_state) + np.sqrt(untaken)
        upper = np.minimum(upper, self._with(seen, omitted + np.inf, omitted, np.diff(nodes).max()))
        return Norms(on_cells[0], upper.sum(axis=1)), Norms(on_cells[1], seen.sum(axis=1))

    def _with(self, seen: Array, of_rate: Array, of_value: Array, width: Array) -> Array:
        """Add what the series of ρ' and ρ omit. Its integrals stay within their cells."""
        once = of_value * width / (2 * self._degree)
        twice = once * width / (2 * self._degree)
        orthogonal = np.hypot(seen[RATE], of_rate), np.hypot(seen[VALUE], of_value)
        return np.array([*orthogonal, seen[ONCE] + once, seen[TWICE] + twice])

    def _expanded(self, edges: Array, start: Array, tails: Tails) -> tuple[Array, Array, Array]:
        """Return the series of this rank's Re z and Im z, the norms of their tails, and the end."""
        oscillators, widths, n = self._residual.oscillators[self._own], np.diff(edges), self._degree
        series, rests = np.empty((n + 2, widths.size, 0), complex), np.empty((widths.size, 0))
        if start.size:
            series, rests = oscillators.moments(edges, n + 1, start)
            start = oscillators.states(edges[[0, -1]], start)[-1]
        if tails.taken.any():
            tails.add(parallel.gather(self._comm, series[n:], axis=2), n, widths)
        z = np.ascontiguousarray(series).view(float)
        rests = rests.reshape(z.shape[1:]) + widths[:, None] * z[-1] ** 2 / (2 * n + 3)
        return z[:-1], np.sqrt(rests), start

    def _seen(self, edges: Array, z: Array, sums: Array) -> Array:
        """Return the norms (4, cells, terms) of the series. `sums` are P and ∫P, and move on."""
        widths, signals = np.diff(edges), self._signals.on(edges)
        series = parallel.total(self._comm, np.tensordot(z, self._of_state, 1))
        series[: len(signals)] += signals
        rate, value = np.moveaxis(series.reshape(*z.shape[:2], 2, *self._shape), 2, 0)
        once = _integrated(value, widths, sums[0])
        once[0, :, 0] += self._steps[np.searchsorted(self._times, edges[:-1], side="right") - 1]
        twice = _integrated(once, widths, sums[1])
        return np.array([_norms(part, widths) for part in (rate, value, once, twice)])


def _integrated(series: Array, widths: Array, so_far: Array) -> Array:
    """Return the series of the integral from `so_far` on, and move that to the end."""
    result = legendre.apply(legint(np.eye(len(series)), lbnd=-1, scl=0.5), series)
    result *= widths[:, None, None]
    gains = widths[:, None, None] * series[0]
    ends = so_far + np.cumsum(gains, axis=0)
    result[0, 0] += so_far
    result[0, 1:] += ends[:-1]
    so_far[:] = ends[-1]
    return result


def _norms(series: Array, widths: Array) -> Array:
    squares = np.einsum("n,nctr,nctr->ct", 1 / (2 * np.arange(len(series)) + 1), series, series)
    return np.sqrt(widths[:, None] * squares)
