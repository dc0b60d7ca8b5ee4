"""The Chebyshev method: a lumped mass, smooth signals from rest, and no factorisation.

u(t) is a series in Tₖ(X) b, with about as many terms as leapfrog takes steps at its limit. A short
march shows roughly which frequencies a load holds. From that comes a `Plan`, by which the terms are
folded into the solution's few vectors as they are made. The whole march shows the frequencies
sharply, and so the plan's true error. What does not suit the method is left to another.
"""

from collections.abc import Callable

import numpy as np
from scipy import linalg

from tmu_fem.evolution.chebyshev import plan as response
from tmu_fem.evolution.chebyshev.plan import Plan, Planner
from tmu_fem.evolution.chebyshev.recurrence import BLOCK, Recurrence
from tmu_fem.evolution.frequency import band, excited_frequency, is_abrupt
from tmu_fem.evolution.interface import Estimate, Evolution, Goal, Method, Scope
from tmu_fem.evolution.lifts import Lifts
from tmu_fem.evolution.polynomial import diagonalised
from tmu_fem.evolution.size import Sampled, size_of
from tmu_fem.evolution.system import System
from tmu_fem.runtime import parallel
from tmu_fem.runtime.checks import EPS, Array
from tmu_fem.runtime.progress import Progress
from tmu_fem.volterra import legendre
from tmu_fem.volterra.panels import Panels

PILOT_TERMS, PILOT_SHARE = 32, 1 / 20  # the short march: at least, and of the whole
MOST_RUNS, MARGIN = 3, 0.5  # for one goal; and what a further run aims at, of what would just do
ROUND_OFF_ENTRY = 1e-12  # of K's diagonal: no larger entry is left out
HARMLESS, LIMITING = 0.01, 0.5  # of the tolerance: the effect of one such entry, and of all doubt
FINEST = 1e-12  # of the tolerance
RIDGE = 1e-12  # keeps a Gram matrix definite, however dependent the vectors
WORK_VECTORS = 2 * BLOCK + 8
LARGEST_TABLE = 2e7  # nodes × coefficients in time × loads. It grows like T², so it has a limit

# The forecast, in seconds on the scale of `choice`.
BOUND_OVER_TOP = 2.0
PER_ENTRY, PER_CALL = 4e-10, 1e-5  # of a term: for each entry of K, round-off included, and besides
PER_PRODUCT = 4e-11  # of two numbers, within a product of matrices
PER_COEFFICIENT, SET_UP = 2e-7, 0.02  # of the plan
TIME_COEFFICIENTS = 1.5  # for each radian


def cost(system: System, goal: Goal) -> float:
    """Forecast the seconds, or return infinity if the method does not apply. Collective."""
    matrices, damping, loads = system.matrices, system.damping, len(system.loads)
    if matrices.M.lumped is None or not damping.is_modal or damping.ratio or system.drivers:
        return np.inf
    if any(matrices.largest(np.abs(x)) for x in (system.u0, system.v0)) or not matrices.top:
        return np.inf
    if not loads or any(is_abrupt(term.forcing) for term in system.loads):
        return np.inf
    n, bound, frequency = matrices.size, BOUND_OVER_TOP * matrices.top, excited_frequency(system)
    terms = loads * response.most_terms(system, bound)
    radians = band(frequency, goal.tol) * system.T
    rank, table = radians / np.pi + response.SPARE_RANK, terms * TIME_COEFFICIENTS * radians
    too_fine = goal.tol < max(FINEST, EPS * bound * system.T / frequency / LIMITING)
    if too_fine or table > LARGEST_TABLE or 8 * n * (rank + WORK_VECTORS) > goal.memory:
        return np.inf
    entries = matrices.K.matrix.getInfo()["nz_used"]
    products = (terms + rank) * (PER_ENTRY * entries + PER_CALL)
    folds = PER_PRODUCT * rank * (n * (terms + 3 * rank) + 10 * table)
    return float(products + folds + PER_COEFFICIENT * table + SET_UP)


class Chebyshev:
    """A `Method` for systems of finite `cost`. It gives way to `other` if it cannot meet a goal."""

    def __init__(self, system: System, progress: Progress, other: Callable[[], Method]) -> None:
        self._system, self._progress, self._other = system, progress, other
        self._successor: Method | None = None
        self._last: tuple[list[Evolution], Estimate] | None = None

    def evolve(self, goal: Goal) -> tuple[list[Evolution], Estimate]:
        if self._successor is None:
            if result := self._converge(goal):
                return result
            self._last, self._successor = None, self._other()
        return self._successor.evolve(goal)

    def _converge(self, goal: Goal) -> tuple[list[Evolution], Estimate] | None:
        if self._last is None:
            self._prepare(goal)
        elif self._is_enough(goal, *self._last):
            return self._last
        tol, k = goal.tol, goal.norm
        for _ in range(MOST_RUNS):
            self._last = None  # free it first
            if (plan := self._plan(tol, goal.memory)) is None:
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
        """Make the recurrence, and take a first look at the loads' spectra."""
        system, matrices = self._system, self._system.matrices
        phase = matrices.top * system.T / excited_frequency(system)  # of a relative change in K
        tol = min(goal.tol, goal.finest) if goal.one_window else goal.tol
        self._recurrence = Recurrence(matrices, min(ROUND_OFF_ENTRY, HARMLESS * tol / phase))
        self._planner = Planner(system, self._recurrence.bound)
        nodes = self._planner.nodes
        terms = min(max(PILOT_TERMS, int(PILOT_SHARE * nodes)), nodes)
        self._march(np.empty((len(system.loads), terms, 0)))

    def _plan(self, tol: float, memory: float) -> Plan | None:
        matrices, plan = self._system.matrices, None
        with parallel.together(matrices.comm):
            if matrices.comm.rank == 0 and tol >= FINEST:
                plan = self._planner.plan(self._spectra, tol)
        plan = matrices.comm.bcast(plan)
        fits = plan and 8 * matrices.size * (len(plan.values) + WORK_VECTORS) <= memory
        return plan if fits else None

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

    def _run(self, plan: Plan) -> tuple[list[Evolution], Estimate]:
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
