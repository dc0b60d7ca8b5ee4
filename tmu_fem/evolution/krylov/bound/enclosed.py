"""Coupled modes whose error on a time mesh is bounded, where `Mixed` estimates it."""

from dataclasses import fields

import numpy as np

from tmu_fem.evolution.coupled.motion import IN_FLIGHT, Mixed
from tmu_fem.runtime.checks import Array
from tmu_fem.volterra import legendre
from tmu_fem.volterra.moments import Moments

FURTHER = 8  # terms of the series: so little is left then that its signs need not be known


class Enclosed(Mixed):
    """The `rests` of its moments are upper bounds."""

    @classmethod
    def like(cls, motion: Mixed) -> "Enclosed":
        return cls(*(getattr(motion, field.name) for field in fields(motion)))

    def moments(self, nodes: Array, degree: int) -> Moments:
        series, rests = self._shared(Enclosed._bounded, nodes, degree)
        return Moments(series, rests.swapaxes(1, 2))

    def _bounded(self: Mixed, nodes: Array, degree: int) -> list[Array]:
        columns, oscillators, series, rests = self._columns, self.oscillators, [], []
        step = max(IN_FLIGHT // (len(columns) * (degree + 1 + FURTHER)), 1)
        start = oscillators.initial
        for first in range(0, nodes.size - 1, step):
            edges = nodes[first : first + step + 1]
            moments = oscillators.moments(edges, degree + FURTHER, start)
            start = oscillators.states(edges[[0, -1]], start)[-1]
            mixed = np.tensordot(np.ascontiguousarray(moments.series).view(float), columns, 1)
            further = np.diff(edges)[:, None] * legendre.mean_square(mixed, first=degree + 1)
            beyond = np.sqrt(moments.rests.reshape(edges.size - 1, -1)) @ np.abs(columns)
            series.append(mixed[: degree + 1].copy())
            rests.append(further + beyond**2)
        by_part = np.vstack(rests).reshape(nodes.size - 1, -1, 2).swapaxes(1, 2)
        return [np.concatenate(series, axis=1).view(complex), by_part]
