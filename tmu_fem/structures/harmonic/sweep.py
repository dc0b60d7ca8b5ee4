"""Grow one basis until it serves all frequencies.

Each new vector is a solve with a random sum of the frequencies' residuals, which the worst of them
dominate. With Rayleigh damping all residuals are parallel, so this is Lanczos' space. A few solves
with A = K + σM show every residual's norm in A⁻¹, and the reduced model turns that into an error.
"""

from contextlib import ExitStack
from functools import cached_property
from typing import NamedTuple

import numpy as np

from tmu_fem.algebra.linear_solver import Options
from tmu_fem.evolution.inverse import Inverse
from tmu_fem.evolution.shifted_solver import ShiftedSolver
from tmu_fem.runtime.checks import TINY, Array
from tmu_fem.runtime.progress import Progress
from tmu_fem.structures.harmonic.complex_factor import ComplexFactor, add_moments
from tmu_fem.structures.harmonic.pencil import MASS
from tmu_fem.structures.harmonic.reduced import Reduced, Response
from tmu_fem.structures.harmonic.subspace import Subspace

SOLVE_ACCURACY = 1e-10  # of iterative solves: what they miss costs further vectors
FEWEST_STEPS, GROWTH = 6, 1 / 4  # between two checks: vectors, and their share of the basis
TARGETS = 6  # frequencies whose residuals make the vectors between two checks
STALE = 40  # vectors in the basis for each that is made from one reduced solve
PROBES = 6  # solves for a check, at most
SETTLED, FAR = 0.1, 1e3  # times the goal: a check that finds less or more may end early
UNSEEN = 100  # the largest gain that we allow for a resonance which the basis has not found
REAL_VECTORS = 200  # past so many, factors at the frequencies themselves are the quicker way
COUPLED_VECTORS = 100  # the same, where each frequency takes a dense solve
OFF_AXIS = 0.01  # Re p / ω of such a factor: enough to make Z regular at any resonance
MOMENTS, POLISH = 6, 2  # solves with such a factor: for `add_moments`, and for the true residuals
NEAR = 0.25  # such a factor serves within this share of its ω
FEWEST_NEAR = 24  # more vectors from such factors between two checks
ON_AXIS, SOLUTIONS = 1e-11, 5  # beside a layer: that share, and the factors between two checks
ROOT_STEPS = 4  # solves with each shift between two comparisons, which gain a digit or more
SPACING, MOST_SHIFTS = 300.0, 4  # of the further shifts that modal damping needs
STALLED, PATIENCE = 1e-8, 3  # a relative residual that may be rounding, and checks without gain


class Outcome(NamedTuple):
    """A row for each frequency. The relative error is infinite at a resonance."""

    coefficients: Array
    errors: Array
    is_full: bool  # whether the limit on the vectors ended the sweep


class Check(NamedTuple):
    """The solutions in the present basis. Arrays have an entry for each frequency."""

    reduced: Reduced
    response: Response
    norms: Array
    goals: Array  # the tolerance, or the rounding if that is more
    weights: Array  # which turn a residual's norm into a share of the goal
    residuals: Array  # relative, as are the errors
    errors: Array


class Sweep:
    """Works until each error is below `tol` or its rounding, or there are `most` vectors.

    All is collective. Every rank draws the same random numbers.
    """

    def __init__(
        self,
        space: Subspace,
        tol: float,
        most: int,
        options: Options | None,
        status: Progress,
        cleanup: ExitStack,
    ) -> None:
        self._space, self._pencil, self._tol, self._most = space, space.pencil, tol, most
        self._options, self._status, self._cleanup = options, status, cleanup
        self._all, self._comm = np.arange(self._pencil.omega.size), self._pencil.matrices.comm
        self._random = np.random.default_rng(0)
        self._gaps = np.ones(self._all.size)  # in log ω, to the nearest one that has had a factor

    def run(self) -> Outcome:
        space, count = self._space, self._all.size
        for index in (0, -1):  # the load may vanish at either end of the band, but not at both
            factors = self._pencil.factors[:, index, None] * np.eye(1, space.size)
            space.extend(space.solver.solve(space.residual(1.0, factors.real + factors.imag)))
        if space.size == 1:
            return Outcome(np.full((count, 1), space.scale + 0j), np.zeros(count), False)
        check = self._converge()
        if self._pencil.damping.ratio and self._pencil.omega.any():
            check = self._converge_root(check)
        errors = np.hypot(check.errors, check.response.doubt)
        return Outcome(space.scale * check.response.coefficients, errors, space.size >= self._most)

    def _converge(self) -> Check:
        """Make the residuals small."""
        space, best, idle = self._space, np.inf, 0
        while True:
            size, check = space.size, self._check()
            excess = self._comm.bcast(check.errors / check.goals)
            self._status(f"{size - 1} vectors; the error is about {check.errors.max():.0e}")
            is_rounding = check.residuals[excess > 1].max(initial=0.0) < STALLED
            idle = self._comm.bcast(idle + 1 if is_rounding and excess.max() > best / 2 else 0)
            best = min(best, excess.max())
            if excess.max() <= 1 or idle >= PATIENCE or space.size >= self._most:
                return check
            self._grow(excess, check.weights)
            if space.size == size:
                return check

    def _converge_root(self, check: Check) -> Check:
        """Add what modal damping needs. It has no residual, so compare successive solutions."""
        best, idle = np.inf, 0
        while True:
            before = check.response.coefficients
            has_room = self._grow_root(check)
            check = self._converge()
            change = check.response.coefficients.copy()
            change[:, : before.shape[1]] -= before
            errors = check.reduced.norms(change, self._all) / check.norms
            excess = self._comm.bcast((errors / check.goals).max())
            idle, best = idle + 1 if excess > best / 2 else 0, min(best, excess)
            if not has_room:  # so the change tells nothing, and the whole term is in doubt
                errors = np.maximum(errors, self._pencil.damping.ratio)
            if excess <= 1 or idle >= PATIENCE or not has_room:
                return check._replace(errors=np.maximum(check.errors, errors))

    def _check(self) -> Check:
        reduced = Reduced(self._space)
        response = reduced.solve(self._all)
        norms = np.maximum(reduced.norms(response.coefficients, self._all), TINY)
        goals, gains = np.maximum(self._tol, response.doubt), self._gains(response)
        weights = gains / goals / norms
        norms[np.isinf(goals)] = np.inf  # a resonance has no solution to compare with
        residuals = self._residual_norms(reduced, response, weights) / norms
        return Check(reduced, response, norms, goals, weights, residuals, gains * residuals)

    def _gains(self, response: Response) -> Array:
        """Allow for a mode at the very frequency, as far as modal terms let it ring."""
        omega = self._pencil.omega
        rates = self._pencil.damping.of_modes(omega)
        losses = 0.0 if rates is None else rates / np.maximum(omega, TINY**0.5)
        return np.maximum(response.gain, 1 + 1 / np.maximum(losses, 1 / UNSEEN))

    def _residual_norms(self, reduced: Reduced, response: Response, weights: Array) -> Array:
        """Return them in A⁻¹: their parts along a few new vectors, and a sample of what is left."""
        space, size, y = self._space, self._space.size, response.coefficients
        drag, news = reduced.drag(y, self._all), []
        for probe in range(PROBES):
            mixture = self._mixture(weights)
            forces = reduced.forces(y, self._all, mixture, drag)
            residual = space.residual(mixture.sum().real, forces.real)
            news.append(space.extend(space.solver.solve(residual)))
            if probe > 1 and not SETTLED < max(news[-2:]) < FAR:
                break

        rows = space.projected[:, size:, :size]
        parts = space.load[size:] - np.einsum("kf,kfn->fn", self._pencil.factors, y @ rows.mT)
        parts -= drag @ rows[MASS].T
        left = np.divide(max(news[-2:]), weights, out=np.zeros_like(weights), where=weights > 0)
        return np.hypot(np.linalg.norm(parts, axis=1), left)

    def _mixture(self, weights: Array) -> Array:
        return weights * (self._random.standard_normal((weights.size, 2)) @ [1, 1j])

    def _grow(self, excess: Array, weights: Array) -> None:
        """Add vectors for the frequencies that miss their goals, the worst first."""
        space, omega, damping = self._space, self._pencil.omega, self._pencil.damping
        if damping.has_layer and not self._options:
            self._add_solutions(excess, weights)
            return
        count = max(FEWEST_STEPS, int(GROWTH * space.size))
        limit = REAL_VECTORS if damping.is_modal else COUPLED_VECTORS
        stays_real = self._options or space.size <= limit or not omega[excess.argmax()]
        if stays_real or damping.ratio:
            self._steps(count, excess, weights, None)
        if stays_real:
            return
        excess, enough = excess * (omega > 0), min(space.size + count + FEWEST_NEAR, self._most)
        while excess.max() > 1 and space.size < enough:
            centre = omega[excess.argmax()]
            near = np.abs(omega - centre) <= NEAR * centre
            with ExitStack() as cleanup:
                factor = ComplexFactor(self._pencil, (OFF_AXIS + 1j) * centre, cleanup)
                others = self._random.permutation(np.flatnonzero(near & (omega != centre)))
                targets = [int(excess.argmax()), *others[: MOMENTS - 1]]
                add_moments(space, factor, targets[: (self._most - space.size) // 2])
                self._steps(POLISH, excess * near, weights, factor)
            excess = excess * ~near

    def _add_solutions(self, excess: Array, weights: Array) -> None:
        """Add the very solutions at a few frequencies that miss their goals and lie far apart.

        They span the others' as interpolation would. A layer's Z has so many terms that a factor
        from nearby gives vectors which serve their own frequency alone.
        """
        omega, left = self._pencil.omega, excess * (excess > 1)
        for _ in range(min(SOLUTIONS, int(np.count_nonzero(left)))):
            if self._space.size >= self._most:
                return
            index = (left * np.sqrt(self._gaps + ON_AXIS)).argmax()
            with ExitStack() as cleanup:
                factor = ComplexFactor(self._pencil, (ON_AXIS + 1j) * omega[index], cleanup)
                self._steps(1, excess * (self._all == index), weights, factor)
            self._gaps = np.minimum(self._gaps, np.abs(np.log(omega / omega[index])))
            left[index] = 0.0

    def _steps(
        self, count: int, excess: Array, weights: Array, factor: ComplexFactor | None
    ) -> None:
        """Solve with the residuals of the worst frequency and a few others, and add the results."""
        space = self._space
        others = self._random.permutation(np.flatnonzero(excess > 1))[: TARGETS - 1]
        chosen = np.union1d(others, [excess.argmax()])
        stale = min(1 + space.size // STALE, chosen.size)
        for step in range(min(count, self._most - space.size)):
            if step % stale == 0:
                reduced = Reduced(space)
                y = reduced.solve(chosen).coefficients
                drag = reduced.drag(y, chosen)
            mixture = self._mixture(weights[chosen])
            load, forces = mixture.sum(), reduced.forces(y, chosen, mixture, drag)
            residual = space.residual(load.real, forces.real)
            if factor is None:
                _, solver = self._solvers[step % len(self._solvers)]
                space.extend(solver.solve(residual))
            else:
                for part in factor.solve(residual, space.residual(load.imag, forces.imag)):
                    space.extend(part)

    def _grow_root(self, check: Check) -> bool:
        """Add solves near each shift, for the square root of K. Tell whether they had room."""
        space, weights = self._space, 1 / check.goals / check.norms
        if space.size + ROOT_STEPS * len(self._solvers) > self._most:
            return False
        for _ in range(ROOT_STEPS):
            reduced, y = Reduced(space), check.response.coefficients
            y = np.pad(y, ((0, 0), (0, space.size - y.shape[1])))
            for shift, solver in self._solvers:
                t2 = shift * SPACING ** self._random.uniform(-0.5, 0.5)
                forces = reduced.root_defect(y, self._all, self._mixture(weights), t2)
                space.extend(solver.solve(space.residual(0.0, forces.real)))
        return True

    @cached_property
    def _solvers(self) -> list[tuple[float, ShiftedSolver | Inverse]]:
        """With their shifts. The square root in modal damping needs some that reach stiff modes."""
        matrices, first = self._pencil.matrices, self._space.solver
        solvers: list[tuple[float, ShiftedSolver | Inverse]] = [(first.shift, first)]
        if self._pencil.damping.ratio:
            shifts = first.shift * SPACING ** np.arange(1, MOST_SHIFTS + 1)
            for shift in shifts[shifts < matrices.top * SPACING**0.5]:
                inverse = Inverse(matrices, self._options, self._cleanup)
                inverse.renew([(1.0, matrices.K), (shift, matrices.M)])
                inverse.require(SOLVE_ACCURACY)
                solvers.append((shift, inverse))
        return solvers
