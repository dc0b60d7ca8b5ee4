"""What `certify=True` takes. All that is not listed here is refused, whatever it may be."""

from dataclasses import fields

import ufl

from tmu_fem.evolution.system import System
from tmu_fem.problem.assembly import DataError
from tmu_fem.problem.damping import ModalDamping, Rayleigh
from tmu_fem.problem.description import WaveProblem
from tmu_fem.problem.sources import DrivenBoundary, MomentSource, PointSource, Source

SOURCES = (Source, PointSource, MomentSource, DrivenBoundary)
DAMPINGS = (Rayleigh, ModalDamping, ufl.Form)
DAMPING_FIELDS = ("alpha", "beta", "ratio", "matrix", "viscous")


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


def check_system(system: System, data: DataError) -> None:
    """Refuse what shows only once the problem is assembled. Every rank sees the same."""
    damping, plain = system.damping, type(system.damping)()
    for name in (field.name for field in fields(damping) if field.name not in DAMPING_FIELDS):
        if getattr(damping, name) != getattr(plain, name):
            raise _refusal(f"a {name} part of the damping")
    if damping.ratio and damping.matrix is not None:
        raise _refusal("ModalDamping beside a damping form", "use Rayleigh in its place")
    if data.ramps.any():
        raise _refusal("a jump in a DrivenBoundary's signal", "taper the signal")
    if data.compression or data.bound:
        raise _refusal("data that are compressed by sampling")
    if any(term.forcing.hidden.size for term in system.loads):
        raise _refusal("a singular signal, which no panels hold in full", "smooth it")


def _refusal(cause: str, remedy: str = "") -> ValueError:
    otherwise = f"{remedy}, or " if remedy else ""
    return ValueError(
        f"certify=True has no proof for {cause}; {otherwise}leave certify out for an estimate"
    )
