"""A problem's energy at points of Ω and of its boundary, as a quadratic form in the state.

The state lists, for one component of u after the other, its derivatives by x, its velocity and,
if the stiffness needs it, its value.
"""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

from mpi4py import MPI

import basix
import numpy as np
import ufl

from tmu_fem.problem.description import WaveProblem
from tmu_fem.runtime import checks, parallel
from tmu_fem.runtime.checks import Array
from tmu_fem.space import fields
from tmu_fem.space.cells import CellPoints
from tmu_fem.space.material_law import Entry, MaterialLaw, exterior_mask
from tmu_fem.space.points import Located, Locator

_NEGATIVE = 1e-10  # an eigenvalue below minus this, beside a diagonal of ones, is no rounding

Law = Callable[[Located, bool], dict[Entry, Array]]


def constant_speed(c: Any) -> float | None:
    """Return c if it is a number, or an expression of constants alone."""
    if not fields.is_ufl(c):
        return None if callable(c) else float(c)
    values = {k: float(k) for k in ufl.algorithms.analysis.extract_constants(c) if not k.ufl_shape}
    c = ufl.replace(c, values)
    return None if ufl.domain.extract_domains(c) else abs(float(c))


class Energy:
    """Twice the energy's density is Σ weights[k] × state[a] × state[b], for (a, b) = `pairs[k]`.

    Each of the `laws` comes with the pair that each of its entries adds to.
    """

    def __init__(
        self,
        laws: list[tuple[Law, dict[Entry, Entry]]],
        comm: MPI.Intracomm,
        locator: Locator,
        on_boundary: bool,
    ) -> None:
        self._laws, self._comm, self._locator = laws, comm, locator
        self._on_boundary = on_boundary
        self.pairs = sorted({pair for _, pairs in laws for pair in pairs.values()})
        self.uniform: Array | None = None  # the weights, if they are the same everywhere

    def at(self, x: Array) -> Array:
        """Return the weights (n, pairs) at this rank's own points x (n, dim). Collective."""
        if self.uniform is not None:
            return np.broadcast_to(self.uniform, (len(x), len(self.pairs)))
        located, own = self._locator.any_rank(x, "a point of the space-time mesh")
        weights = np.zeros((located.cells.size, len(self.pairs)))
        with parallel.together(self._comm):
            for law, pairs in self._laws:
                for entry, values in law(located, self._on_boundary).items():
                    weights[:, self.pairs.index(pairs[entry])] += values
            if not (finite := np.isfinite(weights).all(axis=1)).all():
                where = located.x[finite.argmin(), : x.shape[1]].tolist()
                raise ValueError(f"c, the stiffness or the mass is NaN or infinite at x = {where}")
        return located.spread(self._comm, weights)[own]

    def square(self, weights: Array, states: Array) -> Array:
        """Return twice the density. The last axes are those of the pairs and of the state."""
        total = np.zeros(states.shape[:-1])
        for k, (a, b) in enumerate(self.pairs):
            total += weights[..., k] * states[..., a] * states[..., b]
        return total

    def product(self, weights: Any, p: Any, q: Any) -> Any:
        """Return the symmetric product of two states in UFL, whose square that is."""
        return sum(
            weights[k] * (p[a] * q[a] if a == b else (p[a] * q[b] + p[b] * q[a]) / 2)
            for k, (a, b) in enumerate(self.pairs)
        )

    def diagonal(self, weights: Array, size: int) -> Array:
        """Return the weight of each entry's own square, with shape (n, size)."""
        result = np.zeros((len(weights), size))
        for k, (a, b) in enumerate(self.pairs):
            if a == b:
                result[:, a] = weights[:, k]
        return result


class Medium:
    """The energy `inside` Ω and on the cylinder's `side`. All is collective.

    A state has `width` entries for each component of u, and `size` in all.
    """

    def __init__(self, problem: WaveProblem, locator: Locator) -> None:
        V = problem.V
        self._mesh, self.dim, self.value_shape = V.mesh, V.mesh.topology.dim, V.value_shape
        self.comm = V.mesh.comm
        self._stiffness, self._mass = _laws(problem)
        if any(self._is_derivative(a) for a in _places(self._mass)):
            raise ValueError(
                "the mass form holds a derivative of u, so its energy needs ∇u_t, which continuous "
                "space-time elements lack; use solve_wave"
            )
        self.needs_u = not all(self._is_derivative(a) for a in _places(self._stiffness))
        self.width = self.dim + 1 + self.needs_u
        self.size = V.value_size * self.width

        stiffness: Law = self._stiffness.at
        sampled = callable(problem.c) and not fields.is_ufl(problem.c)
        if sampled:
            stiffness = partial(_times_speed_squared, stiffness, problem.c)
        self.inside = self._energy(stiffness, locator, on_boundary=False)
        self.side = self._energy(stiffness, locator, on_boundary=True)
        if not sampled and self._stiffness.is_uniform(False) and self._mass.is_uniform(False):
            weights = self.inside.at(self.midpoints[:1])
            self.inside.uniform = parallel.gather(self.comm, weights)[0]
        if any(slot % self.width < self.dim for pair in self.side.pairs for slot in pair):
            self._check_side()

    def state(self, u: Any) -> Any:
        """Return the state of a function or an argument on a space-time mesh, in UFL."""
        parts = [u[i] for i in range(u.ufl_shape[0])] if u.ufl_shape else [u]
        rows = [[*map(part.dx, range(self.dim + 1)), part][: self.width] for part in parts]
        return ufl.as_vector([entry for row in rows for entry in row])

    @cached_property
    def midpoints(self) -> Array:
        """Those of this rank's cells of Ω, with shape (cells, dim)."""
        centre = basix.geometry(self._mesh.basix_cell()).mean(axis=0, keepdims=True)
        return CellPoints(self._mesh, centre).x()[: self.dim].T

    def facets(self) -> tuple[Array, Array]:
        """Return the midpoints (cells, facets, dim) of those cells' facets, and which are outer."""
        cell = self._mesh.basix_cell()
        centres = basix.geometry(cell)[basix.topology(cell)[-2]].mean(axis=1)
        x = CellPoints(self._mesh, centres).x()[: self.dim].T.reshape(-1, len(centres), self.dim)
        return x, exterior_mask(self._mesh)[: len(x)]

    @cached_property
    def moduli(self) -> Array:
        """The weights of the state's squares in all cells, as (cells, components, width)."""
        rows = self.inside.diagonal(self.inside.at(self.midpoints), self.size)
        rows = parallel.gather(self.comm, np.abs(rows))
        return rows.reshape(len(rows), -1, self.width)

    def typical_speed(self) -> float:
        """Return the cells' mean of their fastest speeds along an axis."""
        stiffness, density = self.moduli[..., : self.dim].max(axis=2), self.moduli[..., self.dim]
        squares = np.divide(stiffness, density, out=np.zeros(density.shape), where=density > 0)
        return float(np.sqrt(squares.max(axis=1)).mean())

    def _is_derivative(self, place: int) -> bool:
        return place % (self.dim + 1) < self.dim

    def _energy(self, stiffness: Law, locator: Locator, on_boundary: bool) -> Energy:
        def pairs(law: MaterialLaw, value: int) -> dict[Entry, Entry]:
            """Place a law's entries in the state; u itself goes to its row's entry `value`."""

            def slot(place: int) -> int:
                component, k = divmod(place, self.dim + 1)
                return component * self.width + (k if k < self.dim else value)

            return {e: (slot(min(e)), slot(max(e))) for e in law.entries(on_boundary)}

        laws: list[tuple[Law, dict[Entry, Entry]]] = [
            (stiffness, pairs(self._stiffness, self.dim + 1)),
            (self._mass.at, pairs(self._mass, self.dim)),
        ]
        return Energy(laws, self.comm, locator, on_boundary)

    def _check_side(self) -> None:
        """Refuse boundary terms that only V's coarseness keeps from being negative."""
        x, outer = self.facets()
        weights = self.side.at(x[outer])
        matrices = np.zeros((len(weights), self.size, self.size))
        matrices[:, *np.transpose(self.side.pairs)] = weights
        matrices += matrices.mT
        scales = np.sqrt(np.abs(matrices.diagonal(axis1=1, axis2=2)))
        scales[scales == 0] = 1.0
        least = np.linalg.eigvalsh(matrices / scales[:, None] / scales[..., None]).min(initial=0.0)
        if self.comm.allreduce(bool(least < -_NEGATIVE)):
            raise ValueError(
                "the stiffness form has a boundary integral with derivatives that can be negative, "
                "as in Nitsche's method, so a finer mesh would not be definite; use bcs or a spring"
            )


def _laws(problem: WaveProblem) -> tuple[MaterialLaw, MaterialLaw]:
    """Return those of the stiffness and of the mass. A callable c is left out."""
    V, c = problem.V, problem.c
    u, v, dx = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.dx(V.mesh)
    stiffness, mass = problem.stiffness, problem.mass
    name = "c" if stiffness is None else "the stiffness form"
    if stiffness is None:
        if (value := constant_speed(c)) is not None:
            c = checks.positive("c", value)
        elif not fields.is_ufl(c):
            c = 1.0
        stiffness = c * c * ufl.inner(ufl.grad(u), ufl.grad(v)) * dx
    try:
        mass = ufl.inner(u, v) * dx if mass is None else mass
        return MaterialLaw(stiffness, name), MaterialLaw(mass, "the mass form")
    except ValueError as error:
        raise ValueError(f"{error}; space-time meshes need one, but solve_wave does not") from None


def _places(law: MaterialLaw) -> set[int]:
    return {place for entry in law.entries(False) | law.entries(True) for place in entry}


def _times_speed_squared(
    law: Law, c: Any, points: Located, on_boundary: bool
) -> dict[Entry, Array]:
    squares = fields.values_at(c, points.x.T, (), "c")[:, 0] ** 2
    return {entry: squares * values for entry, values in law(points, on_boundary).items()}
