"""What the linearizations of one model share: the controls, the options, and one `WaveSolver`."""

import copy
import warnings
from collections.abc import Iterable, Sequence
from contextlib import ExitStack
from typing import Any, Self

import ufl
from numpy.typing import ArrayLike

from tmu_fem.algebra import linear_solver
from tmu_fem.evolution.damping import Damping
from tmu_fem.evolution.system import Matrices, System
from tmu_fem.gradients import refusals
from tmu_fem.gradients.controls import checked, values, variables
from tmu_fem.gradients.terms.forms import compiler
from tmu_fem.gradients.terms.operators import Operators
from tmu_fem.problem.damping_terms import modal_terms
from tmu_fem.problem.description import WaveProblem, check_problem, varied
from tmu_fem.problem.sources import Source
from tmu_fem.results.solution import WaveSolution
from tmu_fem.runtime import checks, parallel
from tmu_fem.runtime.checks import Array
from tmu_fem.runtime.kept import Kept
from tmu_fem.runtime.progress import Progress
from tmu_fem.space.points import Located, Locator, as_points, as_times
from tmu_fem.space.quantities import Of, Quantity
from tmu_fem.wave.options import Options
from tmu_fem.wave.solve import WaveSolver
from tmu_fem.wave.steps import Store

DEGREE = 6  # in time, as in `solve_wave`


class Setting:
    """Use it in a `with` block. The arguments are those of `linearize`. All is collective.

    Attributes:
        status: a fit's own line, on which the derivatives then report.
    """

    status: Progress | None = None

    def __init__(
        self,
        problem: WaveProblem,
        controls: Any,
        of: Of | None,
        derivative: int,
        tol: float | None,
        norm: str,
        petsc_options: linear_solver.Options | None,
        max_memory: float,
        progress: bool | None,
    ) -> None:
        check_problem(problem, needs_time=False)
        self._problem, mesh = copy.copy(problem), problem.V.mesh
        comm, self._of, self._norm = mesh.comm, of, norm
        with parallel.together(comm):
            self.order = checks.derivative(derivative)
        parallel.require_same(comm, derivative=self.order)
        self.options = Options.checked(comm, DEGREE, tol, norm, petsc_options, max_memory, progress)
        self.controls, self.quantity = checked(controls, mesh), Quantity(problem.V, of, "of")
        self._locator, self._cleanup, self.is_closed = Locator(mesh), ExitStack(), False
        solver = WaveSolver(self._problem, petsc_options=petsc_options, max_memory=max_memory)
        self._solver, self.store = self._cleanup.enter_context(solver), solver._store
        self.compiled = compiler(problem.V, self.controls)
        self._operators = Kept(comm, self._cleanup)
        self._backwards = Store(problem.V, self._cleanup, single=False)

    def posed(
        self, changes: dict[str, Any], points: ArrayLike, times: ArrayLike
    ) -> tuple[WaveProblem, Located, Array]:
        """Return the problem with some `changes`, and the places and the times of its traces."""
        mesh, T = self._problem.V.mesh, self._problem.T
        x = as_points(mesh, points, mesh.geometry.dim, "points")
        with parallel.together(mesh.comm):
            t = checks.measures("times", times)
            if not t.size or not x.size:
                raise ValueError("give at least one point and one time")
        problem = varied(self._problem, changes | {"T": T or float(t.max()) or None})
        return problem, self._locator(x, "a receiver"), as_times(mesh, t, problem.T)

    def check(self, problems: Sequence[WaveProblem]) -> None:
        """Refuse the dependences that we cannot differentiate, and controls that have none."""
        controls, comm = self.controls, self._problem.V.mesh.comm
        every = [places(problem, self.quantity) for problem in problems]
        with parallel.together(comm):
            self._check_model()
            for own in every:
                refusals.check_expressions(own, controls)
        for number, problem in enumerate(problems):
            refusals.check_hidden(problem, self._of, controls, sources_only=number > 0)
        with parallel.together(comm):
            for control in controls:
                if not any(control.is_in(item) for own in every for item in own.values()):
                    raise ValueError(
                        f"{control.name} occurs nowhere in the problem or in of; a function that "
                        "was interpolated from it, or a number that was read from it, is a copy"
                    )

    def solve(self, problem: WaveProblem) -> tuple[WaveSolution, System]:
        """Solve a problem that was `posed`."""
        data = {"sources": problem.sources, "T": problem.T}
        tol, progress = self.options.tol, self.options.progress
        with warnings.catch_warnings():
            for number, source in enumerate(problem.sources):
                shape = source.shape if isinstance(source, Source) else None
                if any(control.is_in(shape) for control in self.controls):  # a fit may start there
                    warnings.filterwarnings("ignore", rf"problem\.sources\[{number}\] is zero")
            solution = self._solver.solve(**data, tol=tol, norm=self._norm, progress=progress)
        return solution, self.store.system

    def arrays(self, problems: Iterable[WaveProblem]) -> list[Array]:
        """Return views of all numbers that the derivatives of some problems read."""
        items = (item for problem in problems for item in places(problem, self.quantity).values())
        found = dict.fromkeys(variable for item in items for variable in variables(item))
        found.pop(self.quantity.u)
        return [self._problem.V.mesh.geometry.x, *map(values, found)]

    def operators(self, problem: WaveProblem, system: System) -> Operators:
        """Return the derivatives of a system's left side, which its shots share."""
        key = system.matrices, system.damping
        return self._operators.get(
            key, lambda _: Operators(problem, system, self.controls, self.compiled)
        )

    def transposed(self, system: System) -> tuple[Store, tuple[Matrices, Damping]]:
        """Return the adjoint's left side, and the store that keeps its factor."""
        if system.damping.skew is None:
            return self.store, (system.matrices, system.damping)
        terms = [ufl.adjoint(t) if isinstance(t, ufl.Form) else t for t in self._problem.damping]
        turned = varied(self._problem, {"damping": terms, "T": system.T})
        return self._backwards, self._backwards.model.operators(turned, system.matrices.free)

    def _check_model(self) -> None:
        problem = self._problem
        if problem.extra is not None:
            raise ValueError(
                "a problem with extra cannot be differentiated, since its adjoint is another "
                "equation; put a linear term into the stiffness or a damping form"
            )
        operators = problem.c, problem.stiffness, problem.mass
        for control in self.controls if modal_terms(problem)[2] else []:
            if any(map(control.is_in, operators)):
                raise ValueError(
                    f"ModalDamping depends on {control.name} through every mode, and cannot be "
                    "differentiated; use Rayleigh.fit(ratio, omega1, omega2)"
                )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: Any) -> None:
        self.is_closed = True
        self._cleanup.__exit__(*error)


def places(problem: WaveProblem, quantity: Quantity) -> dict[str, Any]:
    """Return by name all that we differentiate, where it is a form or an expression."""
    found = {name: getattr(problem, name) for name in ("c", "stiffness", "mass", "u0", "v0")}
    for number, term in enumerate(problem.damping):
        found[f"damping[{number}]"] = term
        for name in ("Q", "part"):
            found[f"the {name} of damping[{number}]"] = getattr(term, name, None)
    for number, source in enumerate(problem.sources):
        if isinstance(source, Source):
            found[f"the shape of sources[{number}]"] = source.shape
    return found | {"of": quantity.expression}
