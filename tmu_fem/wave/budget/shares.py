"""How `tol` is shared among the three parts of the error: sources, basis and time mesh.

Rough data, such as a sudden load, put energy into modes without end. So with no `tol`, and with
one that is out of reach, a solve whose error falls only slowly *settles*: it aims at the
displacement instead, and asks less of that once it has done a fair amount of work.
"""

from dataclasses import dataclass

import numpy as np

from tmu_fem.evolution.interface import Estimate, Norm
from tmu_fem.problem.assembly import DataError
from tmu_fem.runtime.checks import TINY
from tmu_fem.wave.options import Options

DEFAULT_TOL = 1e-5
SETTLED_TOL = 1e-3  # of the displacement: the least that a solve settles for without a warning
MOST_PATIENCE = 4  # times the work spent on DEFAULT_TOL: what is spent on SETTLED_TOL

# The squares of the shares add up to 0.6, which leaves room for the estimates' own errors.
BASIS_SHARE, TIME_SHARE, SOURCE_SHARE = 0.5, 0.5, 0.3
PROVEN_SHARE = 0.35  # of the basis under certify, where the parts themselves add up, to 0.85
LEAST_LEFT = 0.2  # of tol: what the basis and the mesh share if the sources use nearly all

SOURCE_ACCURACY = 0.01  # of tol, at first: most sources radiate a 30th of what they could
SOURCE_MARGIN = 0.1  # of what would just do, so that one more compression is the last
FINEST_SOURCE = 1e-13  # round-off
RESERVE = 1e-3  # of the default tol: how much further the basis of a given time mesh may go


@dataclass
class Findings:
    """What a solve has found out about its tolerance."""

    settled: bool = False
    out_of_reach: bool = False
    is_saturated: bool = False  # as in `Scope`
    endless_periods: float = 0.0  # of a ringing that no time mesh can follow


class Budget:
    """What one solve was asked for, and the sources' part of it.

    Attributes:
        fixed: the user gave the time mesh, whose error is then their own affair.
        certify: the error must be proven.
        finest: the tolerance that the solve must be ready for.
        source_accuracy: to which callables are compressed.
        data: what that left out.
    """

    def __init__(self, options: Options, T: float, unknowns: int, fixed: bool) -> None:
        self.norm, self.memory, self.degree = options.norm, options.max_memory, options.degree
        self.tol_is_given, self.tol = options.tol is not None, options.tol or DEFAULT_TOL
        self.certify = options.certify
        self.basis_share = PROVEN_SHARE if self.certify else BASIS_SHARE
        self.T, self.unknowns, self.fixed = T, unknowns, fixed
        self.finest = self.tol * (RESERVE if fixed and not self.tol_is_given else 1)
        self.source_accuracy = max(SOURCE_ACCURACY * self.finest, FINEST_SOURCE)
        self.begin(DataError(0.0, 0.0, np.zeros(2)))

    def begin(self, data: DataError) -> None:
        """Start on a system whose sources have this error."""
        self.data, self.findings = data, Findings()

    def tighten_sources(self, estimate: Estimate) -> bool:
        """Ask for more digits of a source that radiates little. Tell whether that was needed."""
        data, scale = self.data, max(estimate.scale[Norm.ENERGY], TINY)
        allowed = SOURCE_SHARE * max(self.tol * scale, estimate.error[Norm.ENERGY])
        if data.bound <= allowed:
            return False
        if self.is_compression_stuck or self.source_accuracy <= FINEST_SOURCE:
            # Its own relative error may say too little of its effect.
            self.data = data._replace(compression=min(max(data.compression, data.bound / scale), 1))
            return False
        factor = SOURCE_MARGIN * allowed / data.bound
        self.source_accuracy = max(factor * self.source_accuracy, FINEST_SOURCE)
        return True

    def left_by_sources(self, tol: float, norm: Norm) -> float:
        """Return the tolerance that the other parts share. They need not beat the sources."""
        used = float(np.hypot(self.data.compression, self.data.ramps[norm]))
        if used <= SOURCE_SHARE * tol:
            return tol
        return used if used >= tol else max(float(np.sqrt(tol**2 - used**2)), LEAST_LEFT * tol)

    @property
    def is_compression_stuck(self) -> bool:
        return self.data.compression > 2 * self.source_accuracy
