"""The change of the equation's left side, A′(p) u, paired with an adjoint or made a load.

A(p) is a sum of terms g(p) × form, in the Laplace variable p. The solution and the adjoint are
vectors × functions of time. So the integral over time is a small matrix, and its SVD leaves few
pairs of vectors to put into the form.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import chain
from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import fem

from tmu_fem.evolution.interface import Evolution
from tmu_fem.evolution.lifts import MASS, STIFFNESS
from tmu_fem.evolution.system import System
from tmu_fem.gradients.controls import Control
from tmu_fem.gradients.temporal.band import Band
from tmu_fem.gradients.temporal.loads import Loads
from tmu_fem.gradients.temporal.timeline import Stretch, Timeline, overlaps
from tmu_fem.gradients.terms.forms import Compiled, Compiler
from tmu_fem.gradients.terms.laws import Law, Tabulated, has_tables
from tmu_fem.gradients.terms.layer import LayerTerms
from tmu_fem.problem.damping_terms import Forms
from tmu_fem.problem.description import WaveProblem
from tmu_fem.problem.layer.stretched import patches_of
from tmu_fem.problem.matrices import forms
from tmu_fem.runtime import parallel
from tmu_fem.runtime.checks import TINY, Array

AT_ONCE = 32  # pairs of vectors
NEGLIGIBLE = 0.03  # of the tolerance: a pair that is left out, beside the largest
MANY_NODES = 16  # on a cell: from here on, products with tables beat a compiled form


@dataclass(frozen=True, eq=False)
class Factor:
    """g(p) = Σ `powers`[k] pᵏ + Σ `strengths` p / (p + `rates`)."""

    powers: tuple[float, float, float]
    strengths: Array = field(default_factory=lambda: np.zeros(0))
    rates: Array = field(default_factory=lambda: np.zeros(0))

    def __call__(self, stretch: Stretch, timeline: Timeline) -> Stretch:
        """Apply it to u − u0."""
        factors = np.tensordot(self.powers, stretch.factors, 1)
        if not self.rates.size:
            return stretch._replace(factors=factors)
        velocity, total = np.zeros((2, timeline.count, factors.shape[1]))
        velocity[stretch.rows], total[stretch.rows] = stretch.factors[1], factors
        for strength, rate in zip(self.strengths, self.rates, strict=True):
            total += strength * timeline.relaxed(velocity, rate)
        rows = np.arange(stretch.rows[0], timeline.count)
        return Stretch(stretch.window, rows, total[rows])


class Term(NamedTuple):
    """g(p) × the part of a form that holds controls."""

    name: str
    g: Factor
    form: Compiled | Tabulated


class Operators:
    """The terms of a problem that was solved as `system`, with its coefficients of then.

    All is collective.
    """

    def __init__(
        self, problem: WaveProblem, system: System, controls: Sequence[Control], compiled: Compiler
    ) -> None:
        V, damping, every = problem.V, system.damping, Forms.of(problem, *forms(problem))
        named = [
            ("stiffness", Factor((1.0, damping.beta, 0.0)), every.stiffness),
            ("mass", Factor((0.0, damping.alpha, 1.0)), every.mass),
            ("damping", Factor((0.0, 1.0, 0.0)), every.damping),
        ]
        for form, spring, *relaxing in every.relaxations:
            named.append(("relaxation", Factor((spring, 0.0, 0.0), *relaxing), form))
        self.terms = [
            Term(name, g, _tabulated(V, own.form, controls) or own)
            for name, g, form in named
            if (own := compiled(form))
        ]
        layer = LayerTerms(V, damping.memories, controls) if damping.has_layer else None
        self._layer = layer if layer and layer.is_controlled else None

    def pull(
        self, adjoint: list[Stretch], motion: list[Stretch], timeline: Timeline, band: Band
    ) -> None:
        """Add the derivatives of −∫ λ · A (u − u0) dt to the controls' sums."""
        for term in self.terms:
            blocks = overlaps(adjoint, (term.g(stretch, timeline) for stretch in motion))
            pairs = (_pairs(*block, term.name == "mass", band.eps) for block in blocks)
            term.form.pull(chain.from_iterable(pairs))
        if self._layer:
            self._layer.pull(adjoint, motion, timeline, band)

    def push(self, motion: list[Stretch], timeline: Timeline, band: Band, loads: Loads) -> None:
        """Add the loads −A′ (u − u0)."""
        for term in self.terms:
            for stretch in motion:
                _, rows, factors = term.g(stretch, timeline)
                loads.add(-term.form.push(stretch.window.vectors()), rows, factors)
        if self._layer:
            self._layer.push(motion, timeline, band, loads)


def _tabulated(
    V: fem.FunctionSpace, form: ufl.Form, controls: Sequence[Control]
) -> Tabulated | None:
    """Return a form by its laws, if it has them and they are quicker than a compiled form."""
    mesh = V.mesh
    if not has_tables(V) or V.dofmap.list.shape[1] < MANY_NODES:
        return None
    cells = np.arange(mesh.topology.index_map(mesh.topology.dim).size_local)
    try:
        patches = patches_of(V, form, cells, "a form")
        with parallel.together(mesh.comm):
            laws = [Law(patch, controls) for patch in patches]
    except ValueError:
        return None
    return Tabulated(V, laws)


def _pairs(
    backward: Stretch, forward: Stretch, products: Array, of_mass: bool, eps: float
) -> Iterator[tuple[Array, Array]]:
    """Yield few test and trial vectors that stand for all modes and lifts, × −`products`."""
    left, right = (_sizes(stretch.window.evolution, of_mass) for stretch in (backward, forward))
    comm = forward.window.evolution.comm
    scaled = left[:, None] * products * right
    tests, singular, trials = comm.bcast(np.linalg.svd(scaled, full_matrices=False))
    rank = np.count_nonzero(singular > NEGLIGIBLE * eps * singular[0])
    tests, trials = -(tests * singular).T[:rank] / left, trials[:rank] / right
    for first in range(0, rank, AT_ONCE):
        some = slice(first, first + AT_ONCE)
        yield from zip(backward.vectors(tests[some]), forward.vectors(trials[some]), strict=True)


def _sizes(evolution: Evolution, of_mass: bool) -> Array:
    """Return the norms of the modes and the lifts, in the mass or else in the energy."""
    gram, (start, end) = evolution.lifts.gram, evolution.span
    squares = np.append(np.ones(evolution.omega.size), gram[MASS].diagonal())
    if not of_mass:
        strains = np.append(evolution.omega**2, np.abs(gram[STIFFNESS].diagonal()))
        squares = strains + squares / (end - start) ** 2
    return np.where(squares > TINY, np.sqrt(squares), 1.0)
