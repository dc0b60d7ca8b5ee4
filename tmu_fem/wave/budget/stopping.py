"""When a method may stop: its share is met, the data are rough, or there is no hope.

*Modes* here are any method's `Estimate.work`, and *the basis* is whatever it builds.
"""

from collections.abc import Sequence

import numpy as np

from tmu_fem.evolution.interface import UNDER_WAY, Estimate, Evolution, Norm, Scope
from tmu_fem.results.windows import Windows
from tmu_fem.runtime.checks import TINY
from tmu_fem.wave.budget import forecast
from tmu_fem.wave.budget.forecast import Ringing
from tmu_fem.wave.budget.shares import DEFAULT_TOL, MOST_PATIENCE, SETTLED_TOL, Budget
from tmu_fem.wave.budget.time_mesh import (
    PATIENT_COEFFICIENTS,
    cells_at_worst,
    is_endless,
    most_cells,
)

FINAL_SLACK = 2  # the error at T may be so many times its mean, since it grows with time
KINK_SLACK = 1.6  # times the share, which the sum has room for: less is dear to reach with kinks
BELOW_MESH = 0.1  # of a given time mesh's error: what the basis adds with no tol
FINEST_BASIS = 1e-11  # round-off
BLUNT = 2  # times the mesh's error, which is exact: a basis's bound that would hide it
MOST_SHARPENING = 2.5  # times the modes that met the tolerance: what a sharper bound is worth

SLOW_ORDER = 3  # an error that falls more slowly than modes^(−3) is that of rough data
JUDGED_MODES, JUDGED_PER_LOAD = 100, 8  # from which a rate means something: in all, and a load
NEARLY_THERE = 2  # times the present modes: so many are spent to reach the energy after all
PATIENT_MODES = 500  # spent on DEFAULT_TOL

HOPE = 2  # times the order so far: only what fails even then is given up
HOPELESS_MODES, HOPELESS_SHARE = 400, 1 / 4  # modes, or of the capacity, before giving up
NO_PROGRESS = 0.5  # the relative error of a basis that has not begun to converge


class Stopping:
    """The `Goal` of an evolution. What it finds out, it notes in the budget's `findings`."""

    def __init__(self, budget: Budget) -> None:
        self._budget, self.norm, self.memory = budget, budget.norm, budget.memory
        self.tol = budget.basis_share * budget.left_by_sources(budget.tol, budget.norm)
        self.settled_tol = 0.0 if budget.tol_is_given else budget.basis_share * SETTLED_TOL
        self.finest, self.one_window = budget.finest, budget.fixed
        self._most_work: float | None = None  # while a bound is being sharpened

    def may_stop(
        self, evolutions: Sequence[Evolution], estimates: Sequence[Estimate], scope: Scope
    ) -> bool:
        """Tell whether the basis meets its share, or is as good as it is worth making."""
        findings, last = self._budget.findings, estimates[-1]
        if self._most_work is not None:
            return self._is_met(last, scope) or last.work >= self._most_work
        findings.settled, findings.is_saturated = False, scope.is_saturated
        if len(estimates) == 1:  # a new basis gets a new chance
            findings.out_of_reach = False
        if self._is_met(last, scope):
            findings.out_of_reach = False
            return True
        if last.work >= JUDGED_MODES and is_endless(self._budget, evolutions[0], last):
            findings.settled = findings.out_of_reach = True
            return True
        findings.out_of_reach = (
            findings.out_of_reach
            or self._needs_too_many_cells(evolutions, last, scope)
            or self._needs_too_many_modes(evolutions, estimates, scope)
        )
        is_rough = not self._budget.tol_is_given and self._is_rough(estimates, scope)
        findings.settled = (is_rough or findings.out_of_reach) and self._can_settle(
            estimates, scope
        )
        return findings.settled

    def tighten_basis(self, estimate: Estimate, windows: Windows) -> bool:
        """With no tol, keep the basis's error below a given mesh's. Tell if that needs work."""
        allowed = BELOW_MESH * windows.error[self.norm]
        is_open = not (self._budget.tol_is_given or self._budget.findings.settled)
        if not is_open or not estimate.error[self.norm] > allowed > 0:
            return False
        self.tol = max(allowed / max(estimate.scale[self.norm], TINY), FINEST_BASIS)
        return True

    def sharpen_bound(self, estimate: Estimate, windows: Windows) -> bool:
        """Aim a proven bound at the error of a mesh that is cheap to make again. Tell if it must.

        The bound of a basis may be ten times its error, so it should not be most of the sum.
        """
        k, scale = self.norm, max(estimate.scale[self.norm], TINY)
        aim = max(windows.error[k], _attainable(estimate, k))
        is_cheap = windows.nodes.size * windows.modes <= PATIENT_COEFFICIENTS
        if not (is_cheap and BLUNT * aim < estimate.error[k] <= self.tol * scale):
            return False
        self.tol, self._most_work = aim / scale, MOST_SHARPENING * estimate.work
        return True

    def _is_met(self, estimate: Estimate, scope: Scope) -> bool:
        k = self.norm
        error = max(estimate.error[k], estimate.final[k] / FINAL_SLACK)
        return error <= max(_slack(scope) * self.tol * estimate.scale[k], _attainable(estimate, k))

    def _is_slow(self, estimates: Sequence[Estimate], scope: Scope) -> bool:
        last, half = estimates[-1], forecast.at_half_size(estimates)
        # A long smooth run stalls before it converges, so a rate must not reach back to then.
        under_way = half and (half.error < UNDER_WAY * half.scale)[Norm.DISPLACEMENT]
        can_judge = under_way and last.work >= max(JUDGED_MODES, JUDGED_PER_LOAD * scope.width)
        if not can_judge:
            return False
        return scope.has_kinks or forecast.order(estimates, self.norm) < SLOW_ORDER

    def _is_rough(self, estimates: Sequence[Estimate], scope: Scope) -> bool:
        if scope.has_kinks:
            return True
        if not self._is_slow(estimates, scope):
            return False
        last = estimates[-1]
        needed = forecast.modes_for(estimates, self.norm, self.tol * last.scale[self.norm])
        return min(needed, scope.unknowns) > NEARLY_THERE * last.work

    def _needs_too_many_cells(
        self, evolutions: Sequence[Evolution], last: Estimate, scope: Scope
    ) -> bool:
        most = most_cells(self._budget, evolutions)
        can_judge = not self.one_window and last.work >= JUDGED_PER_LOAD * scope.width
        if not can_judge or cells_at_worst(self._budget, evolutions[0]) <= most:
            return False
        return self._cells_at_least(evolutions, last) > most

    def _needs_too_many_modes(
        self, evolutions: Sequence[Evolution], estimates: Sequence[Estimate], scope: Scope
    ) -> bool:
        last, k = estimates[-1], self.norm
        if scope.unknowns <= scope.capacity:
            return False
        if last.work >= scope.capacity:
            return True
        well_begun = last.work >= HOPELESS_SHARE * scope.capacity
        if self._is_slow(estimates, scope):
            needed = forecast.modes_for(estimates, k, self._allowed(last), HOPE)
            return needed > scope.capacity and (well_begun or last.work >= HOPELESS_MODES)
        if well_begun and last.error[k] > NO_PROGRESS * last.scale[k]:
            # A wave of dense modes needs a vector for each half period.
            radians = 2 * self._budget.degree * self._cells_at_least(evolutions, last)
            return radians / np.pi > scope.capacity
        return False

    def _can_settle(self, estimates: Sequence[Estimate], scope: Scope) -> bool:
        """Tell whether the displacement has converged, or is not going to."""
        last, k = estimates[-1], Norm.DISPLACEMENT
        patience = max(PATIENT_MODES, JUDGED_PER_LOAD * scope.width)
        patience = min(patience, int(HOPELESS_SHARE * scope.capacity))
        tol = DEFAULT_TOL if last.work < patience and not scope.has_kinks else SETTLED_TOL
        share = _slack(scope) * self._budget.basis_share
        allowed = max(share * tol * last.scale[k], _attainable(last, k))
        if last.error[k] <= allowed:
            return True
        needed = min(forecast.modes_for(estimates, k, allowed), scope.unknowns)
        return last.work >= patience and needed > MOST_PATIENCE * patience

    def _allowed(self, estimate: Estimate) -> float:
        """Return the absolute error past which the tolerance is missed."""
        return max(self._budget.tol, self.tol) * estimate.scale[self.norm]

    def _cells_at_least(self, evolutions: Sequence[Evolution], estimate: Estimate) -> float:
        ringing = Ringing(evolutions[0], self._budget.T, self._budget.degree)
        return ringing.cells_for(self.norm, self._allowed(estimate), cautious=True)


def _slack(scope: Scope) -> float:
    return KINK_SLACK if scope.has_kinks else 1.0


def _attainable(estimate: Estimate, norm: Norm) -> float:
    """Return the error of a basis below which round-off leaves nothing to gain."""
    return max(estimate.floor[norm], estimate.round_off[norm] / 2)
