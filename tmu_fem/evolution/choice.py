"""Choose the method of evolution: each forecasts its own cost, and the cheapest goes first."""

from tmu_fem.evolution.chebyshev.method import Chebyshev
from tmu_fem.evolution.interface import Evolved, Goal, Method
from tmu_fem.evolution.krylov.bound.method import Certified
from tmu_fem.evolution.krylov.iteration.method import Iterated
from tmu_fem.evolution.krylov.method import Krylov
from tmu_fem.evolution.laguerre.method import Laguerre
from tmu_fem.evolution.system import System
from tmu_fem.evolution.workspace import Workspace
from tmu_fem.runtime.progress import Progress

METHODS: tuple[type[Method], ...] = (Krylov, Laguerre, Chebyshev, Iterated)


def ranked(system: System, goal: Goal) -> list[type[Method]]:
    """Return the methods that take a system, the cheapest first. Collective."""
    costs = system.matrices.comm.bcast([kind.cost(system, goal) for kind in METHODS])
    order = sorted((cost, k) for k, cost in enumerate(costs) if cost is not None)
    return [METHODS[k] for _, k in order]


def certified(system: System, workspace: Workspace, goal: Goal, status: Progress) -> Certified:
    """Return the one method that proves its error, whatever it costs."""
    if Certified.cost(system, goal) is None:
        raise ValueError("certify=True needs the Krylov method, which does not take this damping")
    return Certified(system, workspace, status)


class Cheapest:
    """Evolves a system by the cheapest method, and by the next if that one gives way."""

    def __init__(self, system: System, workspace: Workspace, goal: Goal, status: Progress) -> None:
        self._methods = (kind(system, workspace, status) for kind in ranked(system, goal))
        self._present = next(self._methods, None)

    def evolve(self, goal: Goal) -> Evolved:
        while self._present is not None:
            if (result := self._present.evolve(goal)) is not None:
                return result
            self._present = next(self._methods, None)
        raise RuntimeError("no method of evolution takes this system")
