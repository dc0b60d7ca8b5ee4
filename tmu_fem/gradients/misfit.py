"""The least-squares misfit of many shots, in the form that SciPy's optimisers take."""

import re
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any, Self

from mpi4py import MPI

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg

from tmu_fem.algebra import linear_solver
from tmu_fem.gradients.linearization import Linearization
from tmu_fem.gradients.setting import Setting
from tmu_fem.problem.description import WaveProblem
from tmu_fem.runtime import checks, parallel
from tmu_fem.runtime.checks import Array
from tmu_fem.runtime.guard import guarded
from tmu_fem.runtime.kept import digest
from tmu_fem.runtime.progress import Progress
from tmu_fem.space.quantities import Of

FIRST_STEP = 1 / 16  # of a constant: an optimiser's first step has the length 1


@dataclass(frozen=True, eq=False)
class Shot:
    """One experiment: its `sources`, and the traces `observed` at `points` and `times`.

    The sources take the place of the problem's, as in `WaveSolver.solve`. `observed` has the shape
    (points, times) + the value shape.
    """

    sources: Any
    points: ArrayLike
    times: ArrayLike
    observed: ArrayLike


class Misfit:
    """J(x) = ½ Σ (traces − observed)² / Σ observed², with both sums over all shots.

    x holds the entries of all controls, one after the other, divided by their `scale`. Each call
    gives the controls the values of its x. All methods are collective, and every rank has all of x.
    It keeps one `WaveSolver` until `close`, or the end of a `with` block.

    Args:
        problem, controls, of, derivative, tol, norm, petsc_options: as for `linearize`.
        shots: a `Shot`, or a list of them.
        max_memory: bytes for each solve, and again for the solutions that `hessp` keeps.
        progress: show a status line. By default, for long fits on a terminal.
        comm: the ranks that share out the shots, each with a whole mesh on `MPI.COMM_SELF`.
            All of them give all shots.

    Attributes:
        scale: like x. A power of two for each control, so that a step of length 1 is a modest one.
    """

    @guarded
    def __init__(
        self,
        problem: WaveProblem,
        controls: Any,
        shots: Shot | Sequence[Shot],
        *,
        of: Of | None = None,
        derivative: int = 0,
        tol: float | None = None,
        norm: str = "energy",
        petsc_options: linear_solver.Options | None = None,
        max_memory: float = 4e9,
        progress: bool | None = None,
        comm: MPI.Intracomm | None = None,
    ) -> None:
        if not isinstance(comm, MPI.Intracomm | None):
            raise ValueError(f"comm must be an MPI communicator, got {type(comm).__name__}")
        self._sharing = MPI.COMM_SELF if comm is None else comm
        with ExitStack() as cleanup:
            with self._apart():
                options = tol, norm, petsc_options, max_memory, False
                self._setting = Setting(problem, controls, of, derivative, *options)
                cleanup.enter_context(self._setting)
                self._comm = problem.V.mesh.comm
                if self._sharing.size > 1 and self._comm.size > 1:
                    raise ValueError(
                        "with comm, each rank needs a whole mesh of its own, on MPI.COMM_SELF; "
                        "for a mesh that the ranks share, leave comm out"
                    )
                self._take(shots)
                progress = None if progress is None else checks.flag("progress", progress)
            self._all = self._sharing if self._sharing.size > 1 else self._comm
            starts = [control.gathered(control.variable) for control in self._setting.controls]
            self._sizes = [start.size for start in starts]
            self._require_same(problem, starts)
            self._status = self._setting.status = Progress(self._all, progress)
            self._calls, self._news = 0, ""
            self._kept: dict[int, Linearization] = {}
            self._kept_at, self._keeps, self._said = b"", False, set[str]()
            self.scale = self._scales(starts)
            self._cleanup = cleanup.pop_all()

    @property
    def x(self) -> Array:
        """The controls as they are now. Setting it sets them."""
        entries = [control.gathered(control.variable) for control in self._setting.controls]
        return np.concatenate(entries) / self.scale

    @x.setter
    def x(self, x: ArrayLike) -> None:
        for control, entries in zip(self._setting.controls, self._entries("x", x), strict=True):
            control.scatter(entries, control.variable)

    @guarded
    def __call__(self, x: ArrayLike) -> tuple[float, Array]:
        """Return J and its gradient."""
        self.x = x
        self._kept.clear()
        value, gradient = self._evaluate()
        self._calls += 1
        self._news = f"misfit {value:.3e} in call {self._calls}; "
        return value, gradient * self.scale

    @guarded
    def hessp(self, x: ArrayLike, p: ArrayLike) -> Array:
        """Return the Gauss–Newton product: J's Hessian × p, without the residuals' part in it."""
        self.x, self._keeps = x, True
        controls, parts = self._setting.controls, self._entries("p", p)

        def weights(number: int, linearization: Linearization) -> Array:
            for control, entries in zip(controls, parts, strict=True):
                control.scatter(entries, control.direction)
            return linearization.change([control.direction for control in controls])

        return self._sum(weights)[1] * self.scale

    def close(self) -> None:
        """Free all that is kept. Closing again does nothing."""
        self.__exit__(None, None, None)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: Any) -> None:
        self._kept.clear()
        self._cleanup.__exit__(*error)

    def _take(self, shots: Any) -> None:
        setting, self._posed, self._observed = self._setting, [], []
        with parallel.together(self._comm):
            shots = list(shots) if isinstance(shots, list | tuple) else [shots]
            if not shots or not all(isinstance(shot, Shot) for shot in shots):
                raise ValueError("shots must be a Shot, or a list of one or more")
        for number, shot in enumerate(shots):
            posed = setting.posed({"sources": shot.sources}, shot.points, shot.times)
            shape = posed[1].count, *posed[2].shape, *setting.quantity.expression.ufl_shape
            with parallel.together(self._comm):
                observed = checks.reals(f"what shots[{number}] observed", shot.observed)
                if observed.shape != shape:
                    raise ValueError(
                        f"what shots[{number}] observed must have the shape of its traces, "
                        f"{shape}, got {observed.shape}"
                    )
            self._posed.append(posed)
            self._observed.append(observed)
        setting.check([problem for problem, _, _ in self._posed])

    def _require_same(self, problem: WaveProblem, starts: list[Array]) -> None:
        """Refuse ranks that differ, and data that are zero. Take the data's norm."""
        observed = np.concatenate([data.ravel() for data in self._observed])
        parallel.require_same(self._all, observed=observed, controls=np.concatenate(starts))
        parallel.require_same(self._sharing, **{"the mesh": problem.V.mesh.geometry.x})
        self._norm = float(linalg.norm(observed))
        with parallel.together(self._all):
            if not self._norm:
                raise ValueError("all that was observed is zero, so a misfit has nothing to go by")

    def _scales(self, starts: list[Array]) -> Array:
        """Go by a control's size. One that is zero goes by the step that would fit the data."""
        sizes = np.array([FIRST_STEP * np.abs(x).max() * x.size**0.25 for x in starts])
        if not sizes.all():
            value, gradient = self._evaluate()
            slopes = map(linalg.norm, np.split(gradient, np.cumsum(self._sizes)[:-1]))
            steps = [2 * value / slope if slope and value else 1.0 for slope in slopes]
            sizes = np.where(sizes > 0, sizes, steps)
        return np.repeat(2 ** np.round(np.log2(sizes)), self._sizes)

    def _entries(self, name: str, x: ArrayLike) -> list[Array]:
        """Return the controls' entries that a vector like x stands for."""
        with parallel.together(self._all):
            x = checks.reals(name, x)
            if x.shape != self.scale.shape:
                raise ValueError(f"{name} must have the shape {self.scale.shape}, got {x.shape}")
        parallel.require_same(self._all, **{name: x})
        return np.split(x * self.scale, np.cumsum(self._sizes)[:-1])

    def _evaluate(self) -> tuple[float, Array]:
        return self._sum(lambda number, own: own.traces - self._observed[number])

    def _sum(self, residual: Callable[[int, Linearization], Array]) -> tuple[float, Array]:
        """Return ½ Σ r² and Σ gradient(r) over the shots, for residuals r relative to the data."""
        controls, total = self._setting.controls, np.zeros(1 + sum(self._sizes))
        with self._apart(), _each_once(self._said), self._status:
            for number, linearization in self._linearizations():
                relative = residual(number, linearization) / self._norm
                gradients = linearization.gradient(relative / self._norm)
                parts = (c.gathered(g) for c, g in zip(controls, gradients, strict=True))
                total += np.concatenate([[np.sum(relative**2) / 2], *parts])
                del linearization
        total = self._all.bcast(parallel.total(self._sharing, total))
        return float(total[0]), total[1:]

    def _linearizations(self) -> Iterator[tuple[int, Linearization]]:
        """Yield those of this rank's shots. Once `hessp` is in use, keep those that fit."""
        setting, count = self._setting, len(self._posed)
        with parallel.together(self._comm):
            if setting.is_closed:
                raise ValueError("this Misfit is closed; make a new one")
        if self._comm.allreduce(self._kept_at != (state := self._state())):
            self._kept.clear()
        self._kept_at = state
        for number in range(self._sharing.rank, count, self._sharing.size):
            self._status.heading = f"{self._news}shot {number + 1} of {count}: "
            self._status("solving")
            own = self._kept.get(number) or self._solved(number)
            held = sum(other._bytes for other in (*self._kept.values(), own))
            if self._keeps and held <= setting.options.max_memory:
                self._kept[number] = own
            yield number, own
            del own

    def _solved(self, number: int) -> Linearization:
        """A shot that drives another boundary frees the matrices of those that are kept."""
        others, self._kept = self._kept, {}
        new = Linearization(self._setting, *self._posed[number])
        self._kept = {n: old for n, old in others.items() if old._operators is new._operators}
        return new

    def _state(self) -> bytes:
        problems = (problem for problem, _, _ in self._posed)
        return digest(*self._setting.arrays(problems))

    @contextmanager
    def _apart(self) -> Iterator[None]:
        """Let each rank work at its own pace. Then raise on all what any has raised."""
        try:
            yield
        except BaseException:
            self._sharing.Barrier()
            with parallel.together(self._sharing):
                raise
        self._sharing.Barrier()
        with parallel.together(self._sharing):
            pass


@contextmanager
def _each_once(said: set[str]) -> Iterator[None]:
    """Pass on only new advice about the model, which every solve repeats with other figures."""
    caught: list[warnings.WarningMessage] = []
    try:
        with warnings.catch_warnings(record=True, action="always", category=UserWarning) as caught:
            yield
    finally:
        for warning in caught:
            words = re.sub(r"\S*\d\S*", "", str(warning.message))
            if words not in said or not issubclass(warning.category, UserWarning):
                said.add(words)
                checks.warn(str(warning.message), warning.category)
