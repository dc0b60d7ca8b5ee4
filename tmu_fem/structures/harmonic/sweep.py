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
from tmu_fem.runtime.checks import TINY, Array
from tmu_fem.runtime.progress import Progress
from tmu_fem.structures.harmonic.complex_factor import ComplexFactor
from tmu_fem.structures.harmonic.pencil import MASS
from tmu_fem.structures.harmonic.reduced import Reduced, Response
from tmu_fem.structures.harmonic.subspace import Subspace

SOLVE_ACCURACY = 1e-10  # of iterative solves: what they miss costs further vectors
FEWEST_STEPS, GROWTH = 6, 1 / 4  # between two checks: vectors, and their share of the basis
TARGETS = 6  # frequencies whose residuals make the vectors between two checks
STALE = 40  # vectors in the basis for each that is made from one reduced solve
PROBES, SETTLED = 6, 0.1  # solves for a check, at most; a share of the goal that ends it early
UNSEEN = 100  # the largest gain that we allow for a resonance which the basis has not found
REAL_VECTORS = 200  # past so many, factors at the frequencies themselves are the quicker way
SPACING, MOST_SHIFTS = 300.0, 4  # of the further shifts that modal damping needs
STALLED, PATIENCE = 1e-8, 3  # a relative residual that may be rounding, and checks without gain


class Outcome(NamedTuple):
    """A row for each frequency. The relative error is infinite at a resonance."""

    coefficients: Array
    errors: Array
    is_full: bool  # whether the limit on the vectors ended the sweep


class Sweep:
    """All is collective. Every rank draws the same random numbers."""

    def __init__(self, space: Subspace, options: Options | None, cleanup: ExitStack) -> None:
        self._space, self._pencil, self._options = space, space.pencil, options
        self._cleanup, self._random = cleanup, np.random.default_rng(0)
        self._all, self._comm = np.arange(self._pencil.omega.size), self._pencil.matrices.comm

    def run(self, tol: float, most: int, status: Progress) -> Outcome:
        """Work until each error is below `tol` or its rounding, or there are `most` vectors."""
        space, count = self._space, self._all.size
        for index in (0, -1):  # the load may vanish at either end of the band, but not at both
            factors = self._pencil.factors[:, index, None] * np.eye(1, space.size)
            space.extend(space.solver.solve(space.residual(1.0, factors.real + factors.imag)))
        if space.size == 1:
            return Outcome(np.ones((count, 1), complex), np.zeros(count), False)

        before, best, idle = np.ones((count, 1)), np.inf, 0
        while True:
            size, reduced = space.size, Reduced(space)
            response = reduced.solve(self._all)
            norms = np.maximum(reduced.norms(response.coefficients, self._all), TINY)
            goals, gains = np.maximum(tol, response.doubt), self._gains(response)
            weights = gains / norms / goals
            residuals = self._residual_norms(reduced, response, weights) / norms
            errors = gains * residuals
            if self._pencil.damping.ratio and size <= self._pencil.matrices.size:
                change = response.coefficients.copy()
                change[:, : before.shape[1]] -= before
                errors = np.maximum(errors, reduced.norms(change, self._all) / norms)
            excess = self._comm.bcast(errors / goals)
            status(f"{size - 1} vectors; {(excess > 1).sum():,} of {count:,} frequencies are left")

            is_rounding = residuals[excess > 1].max(initial=0.0) < STALLED
            idle = idle + 1 if is_rounding and excess.max() > best / 2 else 0
            best, before = min(best, excess.max()), response.coefficients
            is_over = excess.max() <= 1 or self._comm.bcast(idle) >= PATIENCE
            if not is_over and space.size < most:
                self._grow(excess, weights, most)
                if space.size > size:
                    continue
            return Outcome(before, np.hypot(errors, response.doubt), space.size >= most)

    def _gains(self, response: Response) -> Array:
        """Allow for a mode at the very frequency, as far as the damping of all modes lets it ring."""
        omega = self._pencil.omega
        rates = self._pencil.damping.of_modes(omega)
        losses = 0.0 if rates is None else rates / np.maximum(omega, TINY**0.5)
        return np.maximum(response.gain, 1 + 1 / np.maximum(losses, 1 / UNSEEN))

    def _residual_norms(self, reduced: Reduced, response: Response, weights: Array) -> Array:
        """Return them in A⁻¹: their parts along a few new vectors, and a sample of what is left."""
        space, size, y = self._space, self._space.size, response.coefficients
        news: list[float] = []
        while len(news) < PROBES and not (len(news) > 2 and max(news[-2:]) < SETTLED):
            mixture = self._mixture(weights)
            forces = reduced.forces(y, self._all, mixture)
            residual = space.residual(mixture.sum().real, forces.real)
            news.append(space.extend(space.solver.solve(residual)))

        rows = space.projected[:, size:, :size]
        parts = space.load[size:] - np.einsum("kf,kfn->fn", self._pencil.factors, y @ rows.mT)
        parts -= reduced.drag(y, self._all) @ rows[MASS].T
        left = np.divide(max(news[-2:]), weights, out=np.zeros_like(weights), where=weights > 0)
        return np.hypot(np.linalg.norm(parts, axis=1), left)

    def _mixture(self, weights: Array) -> Array:
        return weights * (self._random.standard_normal((weights.size, 2)) @ [1, 1j])

    def _grow(self, excess: Array, weights: Array, most: int) -> None:
        """Add vectors for the worst frequency, and for some others that miss their goal."""
        space, pencil = self._space, self._pencil
        worst, left = excess.argmax(), np.flatnonzero(excess > 1)
        chosen = np.union1d(self._random.permutation(left)[: TARGETS - 1], [worst])
        steps = min(max(FEWEST_STEPS, int(GROWTH * space.size)), most - space.size)
        is_slow = pencil.damping.layer is not None or space.size > REAL_VECTORS
        with ExitStack() as cleanup:
            factor = None
            if is_slow and pencil.omega[worst] and not self._options:
                factor = ComplexFactor(pencil, pencil.omega[worst], cleanup)
            for step in range(steps):
                if step % (1 + space.size // STALE) == 0 or chosen.size == 1:
                    reduced = Reduced(space)
                    y = reduced.solve(chosen).coefficients
                self._step(reduced, y, chosen, self._mixture(weights[chosen]), factor)
                if space.size >= most:
                    break

    def _step(
        self,
        reduced: Reduced,
        y: Array,
        chosen: Array,
        mixture: Array,
        factor: ComplexFactor | None,
    ) -> None:
        space = self._space
        load, forces = mixture.sum(), reduced.forces(y, chosen, mixture)
        residual = space.residual(load.real, forces.real)
        if factor is None:
            space.extend(space.solver.solve(residual))
        else:
            for part in factor.solve(residual, space.residual(load.imag, forces.imag)):
                space.extend(part)
        if self._pencil.damping.ratio:
            for shift, inverse in [(space.solver.shift, space.solver), *self._further_shifts]:
                t2 = shift * SPACING ** self._random.uniform(-0.5, 0.5)
                forces = reduced.root_defect(y, chosen, mixture, t2)
                space.extend(inverse.solve(space.residual(0.0, forces.real)))

    @cached_property
    def _further_shifts(self) -> list[tuple[float, Inverse]]:
        """Solvers that reach the stiff modes, since modal damping has a square root of K."""
        matrices, solvers = self._pencil.matrices, []
        shifts = self._space.solver.shift * SPACING ** np.arange(1, MOST_SHIFTS + 1)
        for shift in shifts[shifts < matrices.top * SPACING**0.5]:
            inverse = Inverse(matrices, self._options, self._cleanup)
            inverse.renew([(1.0, matrices.K), (shift, matrices.M)])
            inverse.require(SOLVE_ACCURACY)
            solvers.append((shift, inverse))
        return solvers
