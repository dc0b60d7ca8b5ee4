"""Add up the error of a finished solve, and word the warning if it misses the tolerance."""

from dataclasses import replace

import numpy as np

from tmu_fem.evolution.interface import Estimate, Norm
from tmu_fem.results.windows import Windows
from tmu_fem.runtime.checks import TINY, Array
from tmu_fem.wave.budget.shares import DEFAULT_TOL, SETTLED_TOL, SOURCE_SHARE, Budget

FLOOR_IN_ERROR = 0.01  # of an estimate's floor, which is a cautious bound
FAINT_MOTION = 1e-5  # of the solution: round-off may keep such a motion from DEFAULT_TOL
SMALL_MOTION = 0.1  # of the solution: a warning then says what its error is relative to


class Verdict:
    """The arrays are by `Norm`.

    Attributes:
        scale: what the tolerance is relative to.
        parts: the errors (3, 2) of the time mesh, of the basis and of the sources.
    """

    def __init__(self, budget: Budget, estimate: Estimate, windows: Windows) -> None:
        self._budget, self._estimate, self._windows = budget, estimate, windows
        is_whole = estimate.scale >= estimate.size.norm  # then the exact norm is at hand
        self.scale = np.minimum(windows.norm, np.where(is_whole, np.inf, estimate.scale))
        self._divisor = np.maximum(self.scale, TINY)
        self.parts = self._parts(estimate)

    def complaint(self) -> str | None:
        """Return what to tell of a missed tolerance, or None."""
        budget, estimate, windows, k = (
            self._budget,
            self._estimate,
            self._windows,
            self._budget.norm,
        )
        shares = self._divisor / np.maximum(windows.norm, TINY)
        if not budget.tol_is_given:  # then a drift need only be right to its own size
            estimate = replace(estimate, drift=estimate.drift * shares)
        errors = np.linalg.norm(self._parts(estimate, with_mesh=not budget.fixed), axis=0)
        relative = errors / self._divisor
        is_nothing = estimate.is_at_rest and errors[k] <= estimate.size.stillness[k]
        if is_nothing or relative[k] <= budget.tol:
            return None
        is_ramped = budget.data.ramps[k] > DEFAULT_TOL / 2
        may_settle = budget.findings.settled or is_ramped or shares[k] < FAINT_MOTION
        if may_settle and not budget.tol_is_given and relative[Norm.DISPLACEMENT] <= SETTLED_TOL:
            return None

        cause, remedy = self._obstacle()
        other = f" ({relative[Norm.DISPLACEMENT]:.1e} in the displacement)" * (k == Norm.ENERGY)
        if shares[k] < SMALL_MOTION:
            other += f" in the motion, which is {shares[k]:.0e} of the whole solution,"
        reached = (
            "proved a relative error below"
            if budget.certify
            else "reached a relative error of about"
        )
        return (
            f"the tolerance {budget.tol:.1e} was not met, because of {cause}: {reached} "
            f"{relative[k]:.1e}{other} with {windows.modes:,} modes "
            f"and {windows.nodes.size - 1:,} time cells; {remedy}"
        )

    def _parts(self, estimate: Estimate, with_mesh: bool = True) -> Array:
        data, norm, time = self._budget.data, self._windows.norm, self._windows.error * with_mesh
        if self._budget.certify:
            # The two errors need not be orthogonal. So that the squares still add up to the
            # bound's, the basis's part takes their product too.
            basis = estimate.error + estimate.floor + estimate.round_off + estimate.drift
            return np.array([time, np.sqrt(basis) * np.sqrt(basis + 2 * time), np.zeros(2)])
        seen = np.maximum(estimate.error, FLOOR_IN_ERROR * estimate.floor)
        basis = np.hypot.reduce([seen, estimate.round_off, estimate.drift])
        # A callable may hold the static load too, or only what moves the body.
        bound = data.bound * self.scale / self._divisor[Norm.ENERGY]
        compression = np.clip(bound, data.compression * self.scale, data.compression * norm)
        ramps = data.ramps * np.minimum(estimate.size.change, norm)
        return np.array([time, basis, np.hypot(compression, ramps)])

    def _obstacle(self) -> tuple[str, str]:
        """Return the cause of a miss, and its remedy."""
        budget, estimate, findings = self._budget, self._estimate, self._budget.findings
        if estimate.obstacle:
            return estimate.obstacle
        if periods := findings.endless_periods:
            cause = f"T = {budget.T:.3g}, in which it rings {periods:.0e} times or more"
            return cause, "check the unit of T, shorten it, or add damping"
        k, data = budget.norm, budget.data
        round_off = max(estimate.round_off[k], estimate.drift[k], estimate.floor[k])
        time, basis, _ = self.parts[:, k]
        largest = max(basis, 0.0 if budget.fixed else time)
        notable = max(SOURCE_SHARE * budget.tol, largest / self._divisor[k] / 2)
        if data.ramps[k] > notable:
            return "a jump in a DrivenBoundary's signal", "taper the signal, or raise tol"
        if budget.is_compression_stuck and data.compression > notable:
            return "a source f(x, t) that is too rough to compress", "smooth it, or raise tol"
        if round_off > largest / 2:
            return "double precision", "raise tol, shorten T, or leave out a static state or drift"
        other_norm = 'norm="displacement", ' * (k == Norm.ENERGY)
        limit = f"the limit max_memory = {budget.memory:.3g} bytes"
        if findings.settled and not findings.out_of_reach:
            return "rough data", f"smooth or damp them, or give {other_norm}a tol to go on"
        if findings.is_saturated:
            return "rough signals", f"try {other_norm}a larger tol, or smoother signals"
        if findings.settled:
            limit += ", which it would pass at the rate so far"
        return limit, f"try {other_norm}a larger tol, smoother data or more memory"
