"""The error budget: how `tol` is shared, when to stop, and what to tell the user.

The error has three parts: the sources, the basis and the time mesh. Each gets a share of `tol`.

Rough data, such as a sudden load, put energy into modes without end. So with no `tol`, and with
one that is out of reach, a solve whose error falls only slowly *settles*: it aims at the
displacement instead, and asks less of that once it has done a fair amount of work.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tmu_fem.evolution.interface import Estimate, Evolution, Norm, Scope
from tmu_fem.evolution.polynomial import kept_bytes
from tmu_fem.ode.nodes import cell_limit
from tmu_fem.ode.refine import FIRST_CELLS
from tmu_fem.problem.assembly import DataError
from tmu_fem.results.windows import Windows
from tmu_fem.runtime.checks import Array
from tmu_fem.wave.budget import forecast
from tmu_fem.wave.budget.forecast import Ringing

DEFAULT_TOL = 1e-5
SETTLED_TOL = 1e-3  # of the displacement: the least that a solve settles for without a warning

# The squares of the shares add up to 0.6, which leaves room for the estimates' own errors.
BASIS_SHARE, TIME_SHARE, SOURCE_SHARE = 0.5, 0.5, 0.3
LEAST_LEFT = 0.2  # of tol: what the basis and the mesh share if the sources use nearly all
FINAL_SLACK = 2  # the error at T may be so many times its mean, since it grows with time

SOURCE_ACCURACY = 0.01  # of tol, at first: most sources radiate a 30th of what they could
SOURCE_MARGIN = 0.1  # of what would just do, so that one more compression is the last
FINEST_SOURCE = 1e-13  # round-off

BELOW_MESH = 0.1  # of a given time mesh's error: what the basis adds with no tol
FINEST_BASIS = 1e-11  # round-off again
RESERVE = 1e-3  # of the default tol: how much further such a basis is prepared to go

SLOW_ORDER = 3  # an error that falls more slowly than modes^(−3) is that of rough data
UNDER_WAY = 0.1  # the relative displacement error from which a rate means something
JUDGED_MODES, JUDGED_PER_LOAD = 100, 8  # and the modes, in all and for each load
NEARLY_THERE = 2  # times the present modes: so many are spent to reach the energy after all
PATIENT_MODES, MOST_PATIENCE = 500, 4  # modes spent on DEFAULT_TOL; times that on SETTLED_TOL
PATIENT_COEFFICIENTS = 5e5  # the same, in modes × time cells that the ringing needs at least
SMOOTH_CELLS = 4  # smooth data need at most so many times the cells of SETTLED_TOL

HOPE = 2  # times the order so far: only what fails even then is given up
HOPELESS_MODES, HOPELESS_SHARE = 400, 1 / 4  # modes, or of the capacity, before giving up
NO_PROGRESS = 0.5  # the relative error of a basis that has not begun to converge
ENDLESS = 10  # times the most cells of any time mesh: a ringing that needs them is given up
LEAST_TIME_MEMORY = 1 / 8  # of max_memory: what the time mesh gets, however large the basis
FLOOR_FOR_TIME, FLOOR_IN_ERROR = 0.1, 0.01  # of an estimate's floor, which is a cautious bound
FAINT_MOTION = 1e-5  # of the solution: round-off may keep such a motion from DEFAULT_TOL
SMALL_MOTION = 0.1  # of the solution: a warning then says what its error is relative to


class TimeGoal(NamedTuple):
    """Refine until the error in `norm` is `tol` × `scale`."""

    norm: Norm
    tol: float
    scale: float


class Budget:
    """The decisions of one solve, in the order of its steps.

    It is the `Goal` of the evolution, so its `tol` is the basis's share. It remembers whether the
    solve has settled, and whether the user's tolerance was found to be out of reach.
    """

    def __init__(
        self,
        norm: Norm,
        tol: float | None,
        memory: float,
        T: float,
        unknowns: int,
        degree: int,
        fixed: bool,
    ) -> None:
        """`fixed` says that the user gave the time mesh, whose error is then their own affair."""
        self.norm, self.memory, self.one_window = norm, memory, fixed
        self._tol_is_given, self._users_tol = tol is not None, DEFAULT_TOL if tol is None else tol
        self._T, self._unknowns, self._degree, self._fixed = T, unknowns, degree, fixed
        self.tol = BASIS_SHARE * self._users_tol
        self.finest = self._users_tol * (RESERVE if fixed and tol is None else 1)
        self.source_accuracy = max(SOURCE_ACCURACY * self.finest, FINEST_SOURCE)
        self._data = DataError(0.0, 0.0, np.zeros(2))
        self._settled = self._out_of_reach = self._is_saturated = False
        self._endless_periods = 0.0  # of a ringing that no time mesh can follow

    # The sources

    def allow_for(self, data: DataError) -> None:
        """Start on a system. Its basis need not be better than its sources."""
        self._data, self._settled, self._out_of_reach = data, False, False
        self.tol = BASIS_SHARE * self._left_by_sources(self._users_tol, self.norm)

    def tighten_sources(self, estimate: Estimate) -> bool:
        """Ask for more digits of a source that radiates little. Tell whether that was needed."""
        relative = estimate.error[Norm.ENERGY] / max(estimate.scale[Norm.ENERGY], 1e-300)
        allowed = SOURCE_SHARE * max(self._users_tol, relative) * estimate.scale[Norm.ENERGY]
        at_its_best = self._is_compression_stuck or self.source_accuracy <= FINEST_SOURCE
        if self._data.bound <= allowed:
            return False
        if at_its_best:  # so its own relative error may say too little of its effect
            effect = self._data.bound / max(estimate.scale[Norm.ENERGY], 1e-300)
            self._data = self._data._replace(
                compression=min(max(self._data.compression, effect), 1)
            )
            return False
        factor = SOURCE_MARGIN * allowed / self._data.bound
        self.source_accuracy = max(factor * self.source_accuracy, FINEST_SOURCE)
        return True

    def _left_by_sources(self, tol: float, norm: Norm) -> float:
        """Return the tolerance that the other parts share."""
        used = self._source_error[norm]
        if used <= SOURCE_SHARE * tol:
            return tol
        return used if used >= tol else max(float(np.sqrt(tol**2 - used**2)), LEAST_LEFT * tol)

    @property
    def _source_error(self) -> Array:
        return np.hypot(self._data.compression, self._data.ramps)

    @property
    def _is_compression_stuck(self) -> bool:
        return self._data.compression > 2 * self.source_accuracy

    # The basis

    @property
    def settled_tol(self) -> float:
        """The displacement error that will do for a record. With a `tol` of the user's, none."""
        return 0.0 if self._tol_is_given else BASIS_SHARE * SETTLED_TOL

    def may_stop(
        self, evolutions: Sequence[Evolution], estimates: Sequence[Estimate], scope: Scope
    ) -> bool:
        """Tell whether the basis meets its share, or is as good as it is worth making."""
        self._settled, self._is_saturated = False, scope.is_saturated
        if len(estimates) == 1:  # a new basis gets a new chance
            self._out_of_reach = False
        if self._is_met(estimates[-1]):
            self._out_of_reach = False
            return True
        if estimates[-1].work >= JUDGED_MODES and self._is_endless(evolutions, estimates[-1]):
            self._settled = self._out_of_reach = True
            return True
        self._out_of_reach = (
            self._out_of_reach
            or self._needs_too_many_cells(evolutions, estimates[-1], scope)
            or self._needs_too_many_modes(evolutions, estimates, scope)
        )
        is_rough = not self._tol_is_given and self._is_rough(estimates, scope)
        self._settled = (is_rough or self._out_of_reach) and self._can_settle(estimates, scope)
        return self._settled

    def tighten_basis(self, estimate: Estimate, windows: Windows) -> bool:
        """With no tol, keep the basis's error below a given mesh's. Tell if that needs work."""
        allowed = BELOW_MESH * windows.error[self.norm]
        if self._tol_is_given or self._settled or not estimate.error[self.norm] > allowed > 0:
            return False
        self.tol = max(allowed / max(windows.norm[self.norm], 1e-300), FINEST_BASIS)
        return True

    def _is_met(self, estimate: Estimate) -> bool:
        k = self.norm
        error = max(estimate.error[k], estimate.final[k] / FINAL_SLACK)
        return error <= max(self.tol * estimate.scale[k], _attainable(estimate, k))

    def _is_slow(self, estimates: Sequence[Estimate], scope: Scope) -> bool:
        last, half = estimates[-1], forecast.at_half_size(estimates)
        # A long smooth run stalls before it converges, so a rate must not reach back to then.
        under_way = (
            half and half.error[Norm.DISPLACEMENT] < UNDER_WAY * half.scale[Norm.DISPLACEMENT]
        )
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

    def _is_endless(self, evolutions: Sequence[Evolution], last: Estimate) -> bool:
        """Tell whether most of the motion rings on for more periods than any time mesh holds."""
        most, k = ENDLESS * cell_limit(self._degree), Norm.DISPLACEMENT
        is_converging = last.error[self.norm] < UNDER_WAY * last.scale[self.norm]
        if self._cells_at_worst(evolutions) <= most or (self._fixed and is_converging):
            return False
        ringing = Ringing(evolutions[0], self._T, self._degree)
        cells = min(
            ringing.cells_for(self.norm, self._allowed(last), cautious=True),
            ringing.cells_for(k, UNDER_WAY * last.scale[k], cautious=True),
        )
        self._endless_periods = cells * self._degree / np.pi if cells > most else 0.0
        return cells > most

    def _needs_too_many_cells(
        self, evolutions: Sequence[Evolution], last: Estimate, scope: Scope
    ) -> bool:
        most = self.most_cells(evolutions)
        can_judge = not self._fixed and last.work >= JUDGED_PER_LOAD * scope.width
        if not can_judge or self._cells_at_worst(evolutions) <= most:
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
            radians = 2 * self._degree * self._cells_at_least(evolutions, last)
            return radians / np.pi > scope.capacity
        return False

    def _can_settle(self, estimates: Sequence[Estimate], scope: Scope) -> bool:
        """Tell whether the displacement has converged, or is not going to."""
        last, k = estimates[-1], Norm.DISPLACEMENT
        patience = max(PATIENT_MODES, JUDGED_PER_LOAD * scope.width)
        patience = min(patience, int(HOPELESS_SHARE * scope.capacity))
        tol = DEFAULT_TOL if last.work < patience and not scope.has_kinks else SETTLED_TOL
        allowed = max(BASIS_SHARE * tol * last.scale[k], _attainable(last, k))
        if last.error[k] <= allowed:
            return True
        needed = min(forecast.modes_for(estimates, k, allowed), scope.unknowns)
        return last.work >= patience and needed > MOST_PATIENCE * patience

    def _allowed(self, estimate: Estimate) -> float:
        """Return the absolute error past which the tolerance is missed."""
        return max(self._users_tol, self.tol) * estimate.scale[self.norm]

    def _cells_at_least(self, evolutions: Sequence[Evolution], estimate: Estimate) -> float:
        ringing = Ringing(evolutions[0], self._T, self._degree)
        return ringing.cells_for(self.norm, self._allowed(estimate), cautious=True)

    def _cells_at_worst(self, evolutions: Sequence[Evolution]) -> float:
        """Return what `Ringing` would, were the fastest mode to ring all the time."""
        return evolutions[0].omega.max(initial=0.0) * self._T / (2 * self._degree)

    # The time mesh

    def most_cells(self, evolutions: Sequence[Evolution]) -> int:
        """Return the time cells that the memory has room for."""
        sizes = np.array([evolution.omega.size for evolution in evolutions])
        lengths = np.array([np.ptp(evolution.span) for evolution in evolutions])
        modes, ranks = sizes @ lengths / self._T, evolutions[0].comm.size  # cells go by length
        basis = sum(kept_bytes(evolution, self._unknowns) for evolution in evolutions)
        left = max(self.memory - basis, LEAST_TIME_MEMORY * self.memory)
        per_cell = 8 * (self._degree + 4) * (modes + 8) * ranks  # with work space
        return int(np.clip(left // per_cell, FIRST_CELLS, cell_limit(self._degree)))

    def plan_time_mesh(self, evolutions: Sequence[Evolution], estimate: Estimate) -> TimeGoal:
        """Return what the time mesh is to reach. The solve may settle here too."""
        goal = self._time_goal(self.norm, self._users_tol, estimate.scale[self.norm], estimate)
        if self._is_endless(evolutions, estimate):
            return goal._replace(tol=np.inf)
        most_cells = self.most_cells(evolutions)
        modes = max(evolutions[0].omega.size, 1)
        fair_cells = min(PATIENT_COEFFICIENTS / modes, most_cells / MOST_PATIENCE)
        if self._cells_at_worst(evolutions) <= fair_cells and not self._settled:
            return goal

        ringing, k = Ringing(evolutions[0], self._T, self._degree), Norm.DISPLACEMENT
        tight = self._time_goal(k, DEFAULT_TOL, estimate.scale[Norm.DISPLACEMENT], estimate)
        loose = self._time_goal(k, SETTLED_TOL, estimate.scale[Norm.DISPLACEMENT], estimate)
        # Only what fails with the whole tolerance, and not just its share, is out of reach.
        cells = ringing.cells_for(goal.norm, goal.tol / TIME_SHARE * goal.scale)
        loose_cells = ringing.cells_for(k, loose.tol * loose.scale)
        is_rough = not self._tol_is_given and cells > max(fair_cells, SMOOTH_CELLS * loose_cells)
        self._out_of_reach = self._out_of_reach or cells > most_cells
        self._settled = self._settled or is_rough or cells > most_cells
        if not self._settled:
            return goal

        affordable = 2 * ringing.error_with(k, fair_cells) / tight.scale  # twice the least error
        if loose_cells <= MOST_PATIENCE * fair_cells:
            affordable = min(affordable, loose.tol)
        return tight._replace(tol=max(tight.tol, min(affordable, 1.0)))

    def _time_goal(self, norm: Norm, tol: float, scale: float, estimate: Estimate) -> TimeGoal:
        """The mesh need not be much better than what the sources and the basis have reached."""
        scale = max(scale, 1e-300)
        reached = max(
            estimate.error[norm], estimate.round_off[norm], FLOOR_FOR_TIME * estimate.floor[norm]
        )
        tol = max(self._left_by_sources(tol, norm), reached / scale)
        return TimeGoal(norm, TIME_SHARE * min(tol, 1.0), scale)

    # The verdict

    def parts(self, estimate: Estimate, windows: Windows) -> Array:
        """Return the errors (3, 2) of the time mesh, of the basis and of the sources, by `Norm`."""
        seen = np.maximum(estimate.error, FLOOR_IN_ERROR * estimate.floor)
        basis = np.hypot.reduce([seen, estimate.round_off, estimate.drift])
        # A callable may hold the static load too, or only what moves the body.
        data, scale = self._data, scale_of(estimate, windows)
        bound = data.bound * scale / max(scale[Norm.ENERGY], 1e-300)
        compression = np.clip(bound, data.compression * scale, data.compression * windows.norm)
        ramps = data.ramps * np.minimum(estimate.size.change, windows.norm)
        return np.array([windows.error, basis, np.hypot(compression, ramps)])

    def complaint(self, estimate: Estimate, windows: Windows) -> str | None:
        """Return what to tell of a missed tolerance, or None."""
        k, scale = self.norm, scale_of(estimate, windows)
        if not self._tol_is_given:  # then a drift need only be right to its own size
            estimate = replace(estimate, drift=estimate.drift * scale / (windows.norm + 1e-300))
        parts = self.parts(estimate, windows)
        errors = np.linalg.norm(parts[1:] if self._fixed else parts, axis=0)
        is_nothing = estimate.is_at_rest and errors[k] <= estimate.size.stillness[k]
        if is_nothing or errors[k] <= self._users_tol * scale[k]:
            return None
        is_faint = scale[k] < FAINT_MOTION * windows.norm[k]
        may_settle = not self._tol_is_given and (
            self._settled or is_faint or self._data.ramps[k] > DEFAULT_TOL / 2
        )
        if may_settle and (errors <= SETTLED_TOL * scale)[Norm.DISPLACEMENT]:
            return None

        cause, remedy = self._obstacle(estimate, windows)
        relative = errors / np.maximum(scale, 1e-300)
        other = f" ({relative[Norm.DISPLACEMENT]:.1e} in the displacement)" * (k == Norm.ENERGY)
        if (share := scale[k] / max(windows.norm[k], 1e-300)) < SMALL_MOTION:
            other += f" in the motion, which is {share:.0e} of the whole solution,"
        return (
            f"the tolerance {self._users_tol:.1e} was not met, because of {cause}: reached a "
            f"relative error of about {relative[k]:.1e}{other} with {windows.modes:,} modes "
            f"and {windows.nodes.size - 1:,} time cells; {remedy}"
        )

    def _obstacle(self, estimate: Estimate, windows: Windows) -> tuple[str, str]:
        """Return the cause of a miss, and its remedy."""
        k, data = self.norm, self._data
        allowed = SOURCE_SHARE * self._users_tol
        if self._endless_periods:
            cause = (
                f"T = {self._T:.3g}, in which it rings {self._endless_periods:.0e} times or more"
            )
            return cause, "check the unit of T, shorten it, or add damping"
        scale = max(scale_of(estimate, windows)[k], 1e-300)
        round_off = max(estimate.round_off[k], estimate.drift[k], estimate.floor[k]) / scale
        time, basis, _ = self.parts(estimate, windows)[:, k] / scale
        largest = max(basis, 0.0 if self._fixed else time)
        if data.ramps[k] > max(allowed, largest / 2):
            return "a jump in a DrivenBoundary's signal", "taper the signal, or raise tol"
        if self._is_compression_stuck and data.compression > max(allowed, largest / 2):
            return "a source f(x, t) that is too rough to compress", "smooth it, or raise tol"
        if round_off > largest / 2:
            return (
                "double precision",
                "raise tol, shorten T, or leave out a static state or a drift",
            )
        other_norm = 'norm="displacement", ' * (k == Norm.ENERGY)
        limit = f"the limit max_memory = {self.memory:.3g} bytes"
        if self._settled and not self._out_of_reach:
            return "rough data", f"smooth or damp them, or give {other_norm}a tol to go on"
        if self._is_saturated:
            return "rough signals", f"try {other_norm}a larger tol, or smoother signals"
        if self._settled:
            limit += ", which it would pass at the rate so far"
        return limit, f"try {other_norm}a larger tol, smoother data or more memory"


def _attainable(estimate: Estimate, norm: Norm) -> float:
    """Return the error of a basis below which round-off leaves nothing to gain."""
    return max(estimate.floor[norm], estimate.round_off[norm] / 2)


def scale_of(estimate: Estimate, windows: Windows) -> Array:
    """Return what the tolerance of a finished solve is relative to, by `Norm`."""
    return windows.norm if estimate.is_at_rest else np.minimum(windows.norm, estimate.size.motion)
