"""Modal damping spares a driver's static lift. Bound its effect on the part that a basis lacks."""

from contextlib import ExitStack
from dataclasses import replace

import numpy as np

from tmu_fem.evolution.equilibrium import Equilibrium
from tmu_fem.evolution.interface import Evolution
from tmu_fem.evolution.lifts import Lifted
from tmu_fem.evolution.shifted_solver import ShiftedSolver
from tmu_fem.evolution.system import System
from tmu_fem.runtime.checks import Array


def static_responses(system: System, lifted: Lifted, solver: ShiftedSolver) -> list[Array]:
    """Return K⁻¹σMH for each driver's lift H, if there is modal damping. Collective."""
    if not system.damping.ratio:
        return []
    at_rest, corrected = replace(system, u0=np.zeros(system.u0.size)), solver.corrected
    loads = [solver.shift * term.vector for term in lifted.terms[1 : 1 + len(system.drivers)]]
    with ExitStack() as cleanup:
        cleanup.callback(setattr, solver, "corrected", corrected)
        equilibrium = Equilibrium(system.matrices, None, cleanup)
        try:
            return [equilibrium.balanced(replace(at_rest, preload=b), solver).u0 for b in loads]
        except ValueError as error:
            raise ValueError(
                "certify=True needs the static response to a DrivenBoundary under ModalDamping, "
                "which is lost in the rounding of the stiffness; use Rayleigh damping"
            ) from error


def static_gap(system: System, evolution: Evolution, responses: list[Array]) -> Array:
    """Return the bounds, by `Norm`, on the error that the gaps δ cause. Collective."""
    matrices, total = system.matrices, np.zeros(2)
    shares, signals = evolution.static_shares()[1:], evolution.lifts.signals[1:]
    for response, share, s in zip(responses, shares, signals, strict=False):
        gap = response + matrices.padded(evolution.basis.combine(evolution.rotation @ share))
        strain, inertia = abs(matrices.strain(gap)), matrices.dot(gap, matrices.full_M @ gap)
        square, speed = s.inner(s), s.derivative()
        total += np.sqrt([strain * square + inertia * speed.inner(speed), inertia * square])
    return total
