"""The Krylov method with a proven bound in place of its estimate.

The estimate is far cheaper, so it says when the bound is first worth finding. From then on only
the bound counts. It needs no larger basis to compare with, so the latest one is kept.
"""

from dataclasses import replace

import numpy as np

from tmu_fem.evolution.coupled.motion import Mixed
from tmu_fem.evolution.interface import RIGID_PHASE, Estimate, Evolved, Goal
from tmu_fem.evolution.krylov.bound import residual as residuals
from tmu_fem.evolution.krylov.bound.enclosed import Enclosed
from tmu_fem.evolution.krylov.bound.events import ROUNDING, Events
from tmu_fem.evolution.krylov.bound.ringing import Cuts, ringing_of, without_ringing
from tmu_fem.evolution.krylov.bound.static_gap import static_gap, static_responses
from tmu_fem.evolution.krylov.bound.theorem import Theorem, gain_of
from tmu_fem.evolution.krylov.lanczos import Lanczos
from tmu_fem.evolution.krylov.method import GROWTH_IF_FAR, Krylov
from tmu_fem.evolution.krylov.ritz import ULPS
from tmu_fem.runtime.checks import EPS, TINY, Array
from tmu_fem.volterra.duhamel import Duhamel

COUPLED_COPIES = 6  # vectors for each of the basis, while the residual of coupled modes is formed
RESULTANT = 32 * EPS  # of a load's size: four times the rounding measured on a free string


class Certified(Krylov):
    """A `Method` whose `Estimate.error` is a bound. The damping is modal, or a symmetric matrix."""

    _nothing = _no_resultant = 0.0  # the residual would not see what is dropped

    def evolve(self, goal: Goal) -> Evolved:
        super().evolve(goal)
        if self._bounded is not self._latest:
            self._certify(goal)
        evolution = self._latest.ritz.evolution
        if isinstance(evolution.motion, Mixed):
            evolution = replace(evolution, motion=Enclosed.like(evolution.motion))
        basis = evolution.basis.head(evolution.omega.size)
        return [replace(evolution, basis=basis)], self._bounds[-1]

    def _start(self, frequency: float, goal: Goal, size: int = 0) -> None:
        self._bounds: list[Estimate] = []  # only the last is sure to be proven
        self._bounded: object = None  # the stage that it is of
        self._is_late = False  # whether the first was put off
        self._responses: list[Array] | None = None
        self._basis_drift = self._drift(goal)
        super()._start(frequency, goal, size)

    def _rtol(self, drift: float) -> float:
        """The recurrence hides a solve's error from the residual, so it must be round-off."""
        return ULPS * EPS

    def _blurred(self, estimate: Estimate) -> Array:
        """The basis is orthonormal in K + σM, in which a slow motion is far larger than it is."""
        root = np.sqrt(self._solver.shift)
        energy, displacement = estimate.size.change
        return np.maximum(estimate.size.norm, np.hypot(energy, root * displacement) / [1, root])

    def _rigid_doubt(self) -> Array:
        """Estimate how far the rounding of the loads' resultants moves a free body."""
        if not self._latest.ritz.rigid.any():
            return np.zeros(2)
        sizes, T = RESULTANT * self._lifted.sizes, self._system.T
        sizes[0] *= self._system.preload is not None  # K u0 has no resultant
        omega = np.full(sizes.size, RIGID_PHASE / T)
        forcings = [term.forcing for term in self._lifted.terms]
        rates = self._system.damping.of_modes(omega)
        z = Duhamel(omega, forcings, np.diag(sizes), 0.0, 0j * omega, rates)(self._samples.times)
        return self._samples.norms(np.abs([z.real, z.imag / omega]).sum(axis=2) ** 2)

    @property
    def _copies(self) -> int:
        return COUPLED_COPIES if self._pencil else 1

    def _growth(self, goal: Goal) -> float:
        return GROWTH_IF_FAR if self._bounds or self._is_late else super()._growth(goal)

    def _is_done(self, goal: Goal) -> bool:
        if not (self._bounds or self._is_late or (super()._is_done(goal) and self._is_due(goal))):
            return False
        if self._bounded is not self._latest:
            self._certify(goal)
        evolutions = [self._latest.ritz.evolution]
        return self._is_complete or goal.may_stop(evolutions, self._bounds, self._scope)

    def _is_due(self, goal: Goal) -> bool:
        """Put off the first bound, once, if a guess of it fails."""
        if self._pencil or self._is_exact:
            return True
        self._is_late = self._modal(goal)[-1] > goal.tol * self._estimates[-1].scale[goal.norm]
        return not self._is_late

    @property
    def _is_exact(self) -> bool:
        """Tell whether the basis holds the solution. Lanczos's process may yet find that out."""
        if self._pencil:
            return self._is_complete and self._size in (0, self._system.matrices.size)
        assert isinstance(self._process, Lanczos)
        return not self._process.beyond(self._size).size

    def _certify(self, goal: Goal) -> None:
        """Add the latest stage's bound. Those before the first are guessed, to tell a rate."""
        last, modes = self._estimates[-1], self._latest.ritz.evolution.omega.size
        self._progress(f"bounding the error of {modes} modes")
        bound = self._bound(goal, goal.tol * last.scale[goal.norm])
        if not np.isfinite(bound).all():
            raise ValueError("the bound on the error overflows; rescale the problem")
        if not self._bounds:
            ratio = bound / np.maximum(last.error, np.maximum(last.floor, TINY))
            stretch = modes / max(last.work, 1)
            self._bounds = [
                replace(e, work=round(e.work * stretch), error=e.error * ratio)
                for e in self._estimates[:-1]
            ]
        size = last.size
        if last.is_at_rest:  # then it stays so for any bound that will do for a body at rest
            size = size._replace(stillness=size.stillness + np.minimum(bound, goal.tol * size.norm))
        found = replace(
            last,
            work=modes,
            error=bound,
            final=np.zeros(2),
            floor=last.floor + self._basis_drift * self._blurred(last),
            size=size,
            drift=last.drift + self._rigid_doubt(),
        )
        self._bounds.append(self._system.matrices.comm.bcast(found))
        self._bounded = self._latest

    def _bound(self, goal: Goal, allowed: float) -> Array:
        """Return the bounds by `Norm`."""
        system, solver, lifted = self._system, self._solver, self._lifted
        evolution, T, shift = self._latest.ritz.evolution, system.T, solver.shift
        if self._is_exact:
            return np.zeros(2)
        if self._pencil:
            residual = residuals.of_arnoldi(system, evolution, lifted, solver)
            theorem = Theorem(residual, None, system, shift, self._pencil.drag(shift))
            return theorem.bound(goal.norm, allowed)

        residual, events, shares, _ = self._modal(goal)
        ringing = ringing_of(residual, events, shares)
        theorem = Theorem(without_ringing(residual, events, shares, T), ringing, system, shift)
        if self._responses is None:
            self._responses = static_responses(system, lifted, solver)
        return theorem.bound(goal.norm, allowed) + static_gap(system, evolution, self._responses)

    def _modal(self, goal: Goal) -> tuple[residuals.Residual, Events, Array, float]:
        """Return Lanczos's residual, its events, the shares of their ringing, and the guess."""
        system, process, stage = self._system, self._process, self._latest
        assert isinstance(process, Lanczos)
        evolution, shift = stage.ritz.evolution, self._solver.shift
        beyond = process.beyond(self._size)
        residual = residuals.of_lanczos(system, evolution, self._lifted, beyond, shift)
        events = Events.of(residual.oscillators.forcings, system.T, ROUNDING)
        cuts = Cuts(residual, events, evolution, self._samples, goal.norm, shift, gain_of(system))
        return residual, events, *cuts.best(stage.state)
