"""The loads that drive a change of the solution: gathered as vectors × rows, and made few."""

from dataclasses import replace

import numpy as np

from tmu_fem.evolution.system import Matrices, Term
from tmu_fem.gradients.temporal.band import Band
from tmu_fem.gradients.temporal.smoothing import smoothed
from tmu_fem.gradients.temporal.timeline import Timeline
from tmu_fem.runtime.checks import EPS, Array
from tmu_fem.volterra.forcing import Forcing
from tmu_fem.volterra.panels import Panels, between

NEGLIGIBLE = 0.03  # of the tolerance: a load that is left out, beside the largest


class Loads:
    """A sum of vectors × functions on a `timeline`. All is collective."""

    def __init__(self, matrices: Matrices, timeline: Timeline) -> None:
        self._matrices, self._timeline = matrices, timeline
        self._vectors = [np.empty((0, matrices.free.sum()))]
        self._rows = [np.empty((timeline.count, 0))]

    def add(self, vectors: Array, rows: Array | slice, factors: Array) -> None:
        """Add vectors (n, all entries) × `factors` (rows, n)."""
        self._vectors.append(vectors[:, self._matrices.free])
        self._rows.append(np.zeros((self._timeline.count, len(vectors))))
        self._rows[-1][rows] = factors

    def filtered(self, band: Band, end: float, order: int) -> tuple[list[Term], float]:
        """Return what the band holds of them until the `end`, and by how much that is delayed.

        The filter also takes away the small jumps between cells and windows. Those of its own
        kernel ring the stiffest modes, which a derivative of some `order` brings out.
        """
        vectors, rows = self._few(np.hstack(self._rows), band)
        times, weights = self._timeline.as_impulses(rows)
        finer = replace(band, eps=max(band.eps / self._stiffness(band) ** order, EPS))
        signals = smoothed(finer, times + finer.reach, weights, end + finer.reach)
        return list(map(Term, vectors, signals)), finer.reach

    def exact(self, band: Band, known: Forcing) -> list[Term]:
        """Return them as they are. The breaks and the samples of their signals are `known`."""
        timeline, rows = self._timeline, np.hstack(self._rows)
        regular, kicks = np.split(rows, [timeline.count - timeline.instants.size])
        breaks, samples = (between(t, 0.0, timeline.end) for t in (known.breaks, known.samples))
        terms = []
        vectors, regular = self._few(regular, band)
        for vector, series in zip(vectors, timeline.series(regular).T, strict=True):
            signal = Panels(timeline.nodes, np.ascontiguousarray(series))
            terms.append(Term(vector, Forcing(regular=signal, breaks=breaks, samples=samples)))
        vectors, kicks = self._few(kicks, band)
        for vector, weights in zip(vectors, kicks.T, strict=True):
            terms.append(
                Term(vector, Forcing(impulses=np.column_stack([timeline.instants, weights])))
            )
        return terms

    def _stiffness(self, band: Band) -> float:
        return max(float(np.sqrt(self._matrices.top)) / band.cutoff, 1.0)

    def _few(self, rows: Array, band: Band) -> tuple[Array, Array]:
        """Return nearly the same sum, as few vectors and orthogonal functions (rows, n)."""
        matrices, roots = self._matrices, np.sqrt(self._matrices.M.diagonal())
        if not rows.size:
            return self._vectors[0], rows
        functions, mix = matrices.comm.bcast(np.linalg.qr(rows))
        vectors = mix @ np.vstack(self._vectors) / roots
        # The Gram matrix only turns them. Their sizes are measured after that, to all digits.
        turn = matrices.comm.bcast(np.linalg.eigh(matrices.dot(vectors, vectors.T))[1])
        vectors = turn.T @ vectors
        sizes = np.sqrt(matrices.dot(vectors**2, np.ones(roots.size)))
        # A load on stiff modes looks larger here than the energy that it gives them.
        least = NEGLIGIBLE * band.eps / self._stiffness(band) * sizes.max()
        kept = matrices.comm.bcast(sizes > least)
        return vectors[kept] * roots / sizes[kept, None], functions @ turn[:, kept] * sizes[kept]
