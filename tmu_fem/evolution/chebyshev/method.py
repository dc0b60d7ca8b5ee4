"""The Chebyshev method: a lumped mass, smooth signals from rest, and no factorisation.

u(t) is a series in Tₖ(X) b, with about as many terms as leapfrog takes steps at its limit. A short
march shows roughly which frequencies a load holds. From that comes a `Plan`, by which the terms are
folded into the solution's few vectors as they are made. The whole march shows the frequencies
sharply, and so the plan's true error. What does not suit the method is left to another.
"""

from functools import partial

import numpy as np
from scipy import linalg

from tmu_fem.evolution.chebyshev.cost import FINEST, LIMITING, WORK_VECTORS, cost
from tmu_fem.evolution.chebyshev.plan import Plan, Planner
from tmu_fem.evolution.chebyshev.recurrence import Recurrence
from tmu_fem.evolution.frequency import excited_frequency
from tmu_fem.evolution.interface import Cost, Estimate, Evolution, Evolved, Goal, Scope
from tmu_fem.evolution.lifts import Lifts
from tmu_fem.evolution.polynomial import diagonalised
from tmu_fem.evolution.size import Sampled, size_of
from tmu_fem.evolution.system import System
from tmu_fem.evolution.workspace import Workspace
from tmu_fem.runtime import parallel
from tmu_fem.runtime.checks import EPS, Array
from tmu_fem.runtime.kept import digest
from tmu_fem.runtime.progress import Progress
from tmu_fem.volterra import legendre
from tmu_fem.volterra.panels import Panels

PILOT_TERMS, PILOT_SHARE = 32, 1 / 20  # the short march: at least, and of the whole
MOST_RUNS, MARGIN = 3, 0.5  # for one goal; and what a further run aims at, of what would just do
ROUND_OFF_ENTRY = 1e-12  # of K's diagonal: no larger entry is left out
HARMLESS = 0.01  # of the tolerance: the effect of one such entry
RIDGE = 1e-12  # keeps a Gram matrix definite, however dependent the vectors


class Chebyshev:
    """A `Method` that gives way if it cannot meet a goal."""

    @staticmethod
    def cost(system: System, goal: Goal) -> Cost | None:
        return cost(system, goal)

    def __init__(self, system: System, workspace: Workspace, progress: Progress) -> None:
        self._system, self._progress = system, progress
        self._places = workspace.places(Chebyshev)
        self._last: Evolved | None = None

    def evolve(self, goal: Goal) -> Evolved | None:
        if self._last is None:
            self._prepare(goal)
        elif self._is_enough(goal, *self._last):
            return self._last
        tol, k = goal.tol, goal.norm
        for attempt in range(MOST_RUNS):
            self._last = None  # free it first
            if attempt:
                self._places["plan"].close()
            if (plan := self._plan(tol, goal)) is None:
                return None
            self._last = self._run(plan)
            estimate = self._last[1]
            allowed = goal.tol * estimate.scale[k]
            if not estimate.round_off[k] < LIMITING * allowed:
                return None
            if self._is_enough(goal, *self._last):
                return self._last
            tol *= MARGIN * min(allowed / max(estimate.error[k], estimate.final[k]), 1.0)
        return None

    def _is_enough(self, goal: Goal, evolutions: list[Evolution], estimate: Estimate) -> bool:
        return goal.may_stop(evolutions, [estimate], Scope(estimate.work, estimate.work, 1))

    def _prepare(self, goal: Goal) -> None:
        """Make the recurrence, unless one that leaves out no more is at hand."""
        system, matrices = self._system, self._system.matrices
        phase = matrices.top * system.T / excited_frequency(system)  # of a relative change in K
        tol = min(goal.tol, goal.finest)
        negligible = 10 ** np.floor(np.log10(min(ROUND_OFF_ENTRY, HARMLESS * tol / phase)))
        make = partial(Recurrence, matrices, negligible)
        self._recurrence = self._places["recurrence"].get(negligible, make)
        self._planner = Planner(system, self._recurrence.bound)
        self._spectra = np.empty(0)

    def _plan(self, tol: float, goal: Goal) -> Plan | None:
        """A plan depends little on the load vectors, and a run tells its true error. So keep it."""
        system, matrices = self._system, self._system.matrices
        parts = [part for _, forcing in system.loads for part in (forcing.regular, forcing.weak)]
        signals = [part and digest(part.edges, part.series) for part in parts]
        key = self._recurrence, system.damping, signals, goal.norm, goal.tol
        plan = self._places["plan"].get(key, lambda _: self._new_plan(tol))
        fits = plan and 8 * matrices.size * (len(plan.values) + WORK_VECTORS) <= goal.memory
        return plan if fits else None

    def _new_plan(self, tol: float) -> Plan | None:
        comm, nodes, plan = self._system.matrices.comm, self._planner.nodes, None
        if not self._spectra.size:
            terms = min(max(PILOT_TERMS, int(PILOT_SHARE * nodes)), nodes)
            self._march(np.empty((len(self._system.loads), terms, 0)))
        with parallel.together(comm):
            if comm.rank == 0 and tol >= FINEST:
                plan = self._planner.plan(self._spectra, tol)
        return comm.bcast(plan)

    def _march(self, factors: Array) -> Array:
        """Return the sums with `factors`, as `Plan` has them, and update the spectra."""
        recurrence, (_, terms, rank) = self._recurrence, factors.shape
        sums, spectra = np.zeros((rank, recurrence.roots.size)), list[Array]()

        def report(done: int) -> None:
            self._progress(f"load {len(spectra) + 1} of {len(factors)}: {done} of {terms} terms")

        for (vector, _), own in zip(self._system.loads, factors, strict=True):
            spectra.append(self._planner.spectrum(recurrence.march(vector, own, sums, report)))
        self._spectra = np.array(spectra)
        return sums

    def _run(self, plan: Plan) -> Evolved:
        system, matrices = self._system, self._recurrence.matrices
        vectors = self._march(plan.factors)
        values = np.tensordot(self._orthogonalise(vectors), plan.values, 1)
        vectors /= self._recurrence.roots
        still = Panels.constant(1.0, 0.0, system.T)
        lifts = Lifts(system.u0[None], [still], np.zeros((2, 1, 1)))
        images = np.zeros((2, 1, vectors.shape[1]))
        evolution = diagonalised(matrices, vectors, plan.edges, values, lifts, images)
        return [evolution], matrices.comm.bcast(self._estimate(plan, evolution))

    def _orthogonalise(self, vectors: Array) -> Array:
        """Replace the rows V by R⁻ᵀV, which are far nearer to orthogonal, and return R."""
        gram = self._system.matrices.dot(vectors, vectors.T)
        sizes = np.sqrt(np.maximum(gram.diagonal(), np.finfo(float).tiny))
        R = linalg.cholesky(gram / np.outer(sizes, sizes) + RIDGE * np.eye(sizes.size)) * sizes
        R = self._system.matrices.comm.bcast(R)
        if vectors.size:
            linalg.blas.dtrsm(1.0, R, vectors.T, side=1, overwrite_b=True)
        return R

    def _estimate(self, plan: Plan, evolution: Evolution) -> Estimate:
        T, omega = self._system.T, evolution.omega
        rule, widths = legendre.gauss(plan.values.shape[-1]), np.diff(plan.edges)[:, None]
        times = (plan.edges[:-1, None] + widths * (rule.points + 1) / 2).ravel()
        sampled = Sampled(evolution, times, (widths * rule.weights).ravel(), evolution.state(times))
        modal = sampled.weights @ evolution.modal_squares(sampled.state)
        phases = self._recurrence.doubt * T / (2 * np.maximum(omega, 1 / T))
        norm, (error, final) = np.sqrt(modal.sum(axis=1)), plan.errors(self._spectra)
        return Estimate(
            work=plan.factors.shape[1],
            error=error,
            final=final,
            round_off=np.sqrt(modal @ np.minimum(phases, 1.0) ** 2),
            floor=EPS * plan.factors.shape[1] * norm,
            size=size_of(self._system, [sampled]),
        )
