"""Tell when the mesh is plainly too coarse for the waves in a solution.

A mode whose shape has the relative error e in energy has its frequency off by ω e²/2. So it falls
out of step as it rings. We add up both errors over the solution's modes.
"""

import numpy as np
from dolfinx import fem

from tmu_fem.evolution.interface import Norm
from tmu_fem.evolution.system import System
from tmu_fem.results.solution import WaveSolution
from tmu_fem.results.windows import Windows
from tmu_fem.runtime.checks import Array
from tmu_fem.space.elements import is_lagrange
from tmu_fem.wave.budget.shares import DEFAULT_TOL
from tmu_fem.wave.options import Options
from tmu_fem.wave.spectrum import Spectrum, spectrum

TOO_COARSE = 0.06  # the estimate from which we speak: as far from 1% as from 30%, by ratio
FINE = 0.01  # an error of the displacement that needs no word, and that the advice aims at
SLOW = 2  # times the lowest frequency: the modes whose static part counts
FINER = (1.5, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64)  # the factors that we advise


class Resolution:
    """A rough estimate of the spatial error of a solution's waves. All is collective."""

    def __init__(self, V: fem.FunctionSpace) -> None:
        self._V = V
        self._waves: Spectrum | None = None

    def measure(self, system: System, windows: Windows, scale: Array) -> None:
        """Look at a solution whose motion has the norms `scale`, while its matrices exist."""
        if is_lagrange(self._V) and self._V.mesh.comm.bcast(scale.all()):
            self._waves = spectrum(self._V, system, windows)
            self._norm, self._T = scale, system.T
            self._is_lumped = system.matrices.M.lumped is not None

    def complaint(self, solution: WaveSolution, options: Options, fixed: bool) -> str | None:
        """Return what to tell, or None. `fixed` says that the time mesh was given."""
        if self._waves is None:
            return None
        reached = solution.error_parts.basis if fixed else solution.error
        has_settled = reached > (options.tol or DEFAULT_TOL) * solution._scale
        words = self._words(self._waves, Norm.DISPLACEMENT if has_settled else options.norm)
        return self._V.mesh.comm.bcast(words)

    def _words(self, waves: Spectrum, norm: Norm) -> str | None:
        # Rough data leave a large error in energy on any mesh, beside a displacement that is fine.
        # That is judged without drift and offset, which would hide any wave.
        k, errors = Norm.DISPLACEMENT, self._errors(waves, 1.0)
        deformation = np.sqrt(waves.squares @ np.minimum(waves.omega * self._T, 1.0) ** 2)
        fine = FINE * min(deformation / self._norm[k], 1.0)
        if not (errors[norm] > TOO_COARSE and errors[k] > fine):
            return None
        finer = next((f for f in FINER if self._errors(waves, f)[k] <= fine), FINER[-1])
        return (
            "the mesh is too coarse for the waves on it: the spatial error, which sol.error does "
            f"not count, is roughly {_percent(errors[Norm.ENERGY])} in the energy and "
            f"{_percent(errors[k])} in the displacement; to get the waves' displacement to "
            f"{FINE:.0%}, make the cells at least {finer:g} times smaller, or raise the degree"
        )

    def _errors(self, waves: Spectrum, finer: float) -> Array:
        """Return the relative errors by `Norm`, were the cells `finer` times smaller."""
        p, omega = self._V.ufl_element().degree, waves.omega
        misfit, radians = waves.misfit / finer ** (2 * p), omega * waves.age
        phase = radians * misfit / (2 * p if self._is_lumped else 2)
        out_of_step = waves.ringing * 2 * phase**2 / (2 + phase**2)  # two unrelated waves give 2
        misshapen = waves.moving * misfit * np.minimum(radians, 1.0) ** 2
        energy = omega**2 @ (2 * out_of_step + misshapen)
        displacement = (out_of_step + misshapen * misfit ** (1 / p)).sum()  # one order better

        # A body may lock so hard that it has no waves left, but then it bends too little. Only
        # the slowest modes tell: the static errors of the others largely cancel.
        slowest = omega <= SLOW * omega[misfit > 0].min(initial=np.inf)
        displacement += (slowest * misfit**2) @ (waves.squares - waves.moving)
        errors = np.sqrt([energy, displacement]) / self._norm
        return np.maximum(errors, errors[Norm.DISPLACEMENT])


def _percent(error: float) -> str:
    """Round to one digit."""
    return f"{float(f'{min(100 * error, 100):.1g}'):g}%"
