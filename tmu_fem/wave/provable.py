"""What `certify=True` takes. All that is not listed here is refused, whatever it may be."""

from dataclasses import fields, replace

import numpy as np
import ufl

from tmu_fem.evolution.system import Driver, System
from tmu_fem.problem.assembly import DataError
from tmu_fem.problem.damping import ModalDamping, Rayleigh
from tmu_fem.problem.description import WaveProblem
from tmu_fem.problem.sources import DrivenBoundary, MomentSource, PointSource, Source
from tmu_fem.volterra.panels import Panels

SOURCES = (Source, PointSource, MomentSource, DrivenBoundary)
DAMPINGS = (Rayleigh, ModalDamping, ufl.Form)
DAMPING_FIELDS = ("alpha", "beta", "ratio", "matrix", "viscous")
JUMP = "a jump in a DrivenBoundary's signal", "taper the signal"
OF_RANGE, OF_PEAK = 1e-10, 1e-12  # a jump below either is what sampling leaves between panels
NARROW = 1e-9  # of T: sampling makes such panels only where a signal is not smooth
STEEP = 2  # times the speed on all wider panels: one that grows without bound there


def check_problem(problem: WaveProblem) -> None:
    """Refuse, before any work, a problem with a part that the proof does not cover."""
    if problem.extra is not None:
        raise _refusal("a further term, extra")
    for term in problem.damping:
        if not isinstance(term, DAMPINGS):
            raise _refusal(f"damping by {type(term).__name__}", "use Rayleigh or a damping form")
    for source in problem.sources:
        if callable(source):
            cause = "a source f(x, t), which is compressed by sampling"
            raise _refusal(cause, "give it as a sum of Source(shape, signal)")
        if not isinstance(source, SOURCES):
            raise _refusal(f"a {type(source).__name__}")
        if isinstance(source, DrivenBoundary) and source.field is not None:
            cause = "a DrivenBoundary's field, which is compressed by sampling"
            raise _refusal(cause, "give it as a sum of DrivenBoundary(bc, signal)")


def checked_system(system: System, data: DataError) -> System:
    """Refuse what shows only once the problem is assembled. Every rank sees the same.

    The system that it returns has drivers that are exactly continuous, as a lift needs them.
    """
    damping, plain = system.damping, type(system.damping)()
    for name in (field.name for field in fields(damping) if field.name not in DAMPING_FIELDS):
        if getattr(damping, name) != getattr(plain, name):
            raise _refusal(f"a {name} part of the damping")
    if damping.ratio and damping.matrix is not None:
        raise _refusal("ModalDamping beside a damping form", "use Rayleigh in its place")
    if data.ramps.any():
        raise _refusal(*JUMP)
    if data.compression or data.bound:
        raise _refusal("data that are compressed by sampling")
    if any(term.forcing.hidden.size for term in system.loads):
        raise _refusal("a singular signal, which no panels hold in full", "smooth it")
    if any(_has_singular_speed(driver.signal) for driver in system.drivers):
        raise _refusal("a DrivenBoundary's signal with a singular speed", "smooth it")
    if not system.drivers:
        return system
    return replace(system, drivers=[Driver(x, _closed(s)) for x, s in system.drivers])


def _has_singular_speed(signal: Panels) -> bool:
    """The panels fit such a signal, but not its speed, on which the energy depends."""
    is_narrow = np.diff(signal.edges) < NARROW * np.ptp(signal.edges)
    speeds = np.abs(signal.derivative().series)
    return bool(
        speeds[0, is_narrow].max(initial=0.0) > STEEP * speeds.sum(axis=0)[~is_narrow].max()
    )


def _closed(signal: Panels) -> Panels:
    """Return the signal less the staircase of its jumps, which must be those of sampling."""
    values, jumps = signal.sampled()[0], signal.jumps()[1:]
    if (np.abs(jumps) > max(OF_RANGE * np.ptp(values), OF_PEAK * np.abs(values).max())).any():
        raise _refusal(*JUMP)
    series = signal.series.copy()
    series[0, 1:] -= np.cumsum(jumps)
    return Panels(signal.edges, series)


def _refusal(cause: str, remedy: str = "") -> ValueError:
    otherwise = f"{remedy}, or " if remedy else ""
    return ValueError(
        f"certify=True has no proof for {cause}; {otherwise}leave certify out for an estimate"
    )
