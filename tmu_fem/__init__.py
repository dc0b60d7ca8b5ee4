"""T_μ-coercive finite elements for u'' + μu = f and the wave equation, on FEniCSx."""

from typing import TYPE_CHECKING

from tmu_fem.loads import Impulse, Load, Piecewise, Ricker, Samples, WeakDerivative, read_samples
from tmu_fem.runtime import toolchain
from tmu_fem.runtime.checks import AccuracyWarning, ResolutionWarning
from tmu_fem.volterra.spectrum import response_spectrum

__version__ = "0.1.0"

__all__ = [
    "PML",
    "AccuracyWarning",
    "Attenuation",
    "Characteristics",
    "DrivenBoundary",
    "HarmonicSolution",
    "Impulse",
    "Linearization",
    "Load",
    "Misfit",
    "ModalDamping",
    "ModalPropagator",
    "MomentSource",
    "NaturalModes",
    "OdeSolution",
    "Piecewise",
    "PointSource",
    "Propagator",
    "Rayleigh",
    "ResolutionWarning",
    "Ricker",
    "Samples",
    "Shot",
    "Source",
    "SpacetimeSolution",
    "WaveProblem",
    "WaveSolution",
    "WaveSolver",
    "WeakDerivative",
    "adapt_wave",
    "bilinear_form",
    "linear_form",
    "linearize",
    "natural_modes",
    "read_samples",
    "read_solution",
    "response_spectrum",
    "solve_harmonic",
    "solve_ode",
    "solve_spacetime",
    "solve_wave",
    "spacetime_forms",
    "transform",
]

_complaint = toolchain.complaint()

if TYPE_CHECKING or _complaint is None:
    toolchain.warn_if_newer()  # first, in case an import below fails with it

    from tmu_fem.adapt.solve import adapt_wave
    from tmu_fem.gradients.linearization import Linearization, linearize
    from tmu_fem.gradients.misfit import Misfit, Shot
    from tmu_fem.ode.forms import bilinear_form, linear_form, transform
    from tmu_fem.ode.solution import OdeSolution
    from tmu_fem.ode.solve import solve_ode
    from tmu_fem.problem.damping import PML, Attenuation, ModalDamping, Rayleigh
    from tmu_fem.problem.description import WaveProblem
    from tmu_fem.problem.sources import DrivenBoundary, MomentSource, PointSource, Source
    from tmu_fem.results.solution import WaveSolution, read_solution
    from tmu_fem.spacetime.characteristics import Characteristics
    from tmu_fem.spacetime.forms import Propagator, spacetime_forms
    from tmu_fem.spacetime.modal import ModalPropagator
    from tmu_fem.spacetime.solution import SpacetimeSolution
    from tmu_fem.spacetime.solve import solve_spacetime
    from tmu_fem.structures.harmonic.solution import HarmonicSolution
    from tmu_fem.structures.harmonic.solve import solve_harmonic
    from tmu_fem.structures.modes import NaturalModes, natural_modes
    from tmu_fem.wave.solve import WaveSolver, solve_wave
else:

    def __getattr__(name: str) -> None:
        """Loads and spectra work without DOLFINx. All else says how to install it."""
        if name in __all__:
            raise ImportError(_complaint)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
