"""End a solve whose layer grows so fast that no series converges, and name the cause."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace

from tmu_fem.evolution.interface import Estimate, Evolution, Norm, Scope
from tmu_fem.evolution.system import System
from tmu_fem.wave.budget.stopping import Stopping

CAUSE = "a PML that grows, as one can in very soft ground, between walls or in an anisotropic solid"
REMEDY = "calm it with PML(box, cross=0.05) or more, at the price of an echo of some per cent"
BLOWN_UP = 100  # times the norm: the error of a series that follows a growing motion
LOOK_AHEAD = 2  # windows: a series marches so far past its own, where growth may do no harm


class BesideLayer(Stopping):
    """The `Goal` of a system with a layer."""

    def may_stop(
        self, evolutions: Sequence[Evolution], estimates: Sequence[Estimate], scope: Scope
    ) -> bool:
        if _is_wild(estimates[-1]) and len(evolutions) > LOOK_AHEAD:
            return True
        return super().may_stop(evolutions, estimates, scope)


@contextmanager
def blaming_overflow(system: System) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        if system.damping.has_layer and "overflows" in str(error):
            raise ValueError(f"{error}. Or the cause is {CAUSE}; {REMEDY}") from error
        raise


def blamed(system: System, estimate: Estimate) -> Estimate:
    """Return it with the layer as its obstacle, if that has blown up."""
    if system.damping.has_layer and _is_wild(estimate):
        return replace(estimate, obstacle=(CAUSE, REMEDY))
    return estimate


def _is_wild(estimate: Estimate) -> bool:
    return bool(estimate.error[Norm.ENERGY] > BLOWN_UP * estimate.size.norm[Norm.ENERGY])
