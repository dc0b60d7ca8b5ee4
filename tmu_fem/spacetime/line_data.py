"""A problem's data on an interval as piecewise polynomials, free of the space V."""

from dataclasses import dataclass, field
from functools import partial
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

from tmu_fem.ode.distributed import SharedSampler
from tmu_fem.ode.mesh import Layout
from tmu_fem.problem.callables.compression import separate
from tmu_fem.problem.callables.snapshots import Snapshots
from tmu_fem.problem.sources import PointSource, Source
from tmu_fem.runtime import checks, parallel
from tmu_fem.runtime.checks import Array
from tmu_fem.runtime.progress import Progress
from tmu_fem.space import fields
from tmu_fem.space.points import as_points, in_3d
from tmu_fem.spacetime.cylinder.domain import Cylinder
from tmu_fem.volterra import legendre
from tmu_fem.volterra.forcing import Forcing
from tmu_fem.volterra.panels import POINTS, Panels, subdivide

_JUMP = 1e-6  # of u0's variation: a smaller step is the error of sampling it
_OFFSET = 1e-5  # of its size, the least variation: a step of _JUMP times that is round-off
_MISMATCH = 1e-3  # of u0's variation: the tail of a pulse may reach a fixed end
_ACCURACY = 1e-11  # of a compressed f(x, t)
_MEMORY = 5e8  # bytes for its terms, on each rank


class NotOnCharacteristics(ValueError):
    """The problem needs the modal propagator."""


@dataclass
class End:
    """An end of the interval. What it sends out is `sign` × what arrives + Σ `signals`."""

    x: float
    sign: float = 1.0
    signals: list[Panels] = field(default_factory=list)


class LineData:
    """The load is Σ shapes × signals over `products`, plus `kicks` and `points`. Collective."""

    def __init__(self, cylinder: Cylinder) -> None:
        problem, self._comm = cylinder.problem, cylinder.comm
        a, b = Layout.of(problem.V.mesh).nodes[[0, -1]].tolist()
        self.c, self.ends = cylinder.speed, (End(a), End(b))
        self._space = SharedSampler(a, b, self._comm)
        self._time = SharedSampler(0.0, problem.T, self._comm)
        self.products: list[tuple[list[Panels], list[Panels]]] = []  # each list on common edges
        self.kicks: list[tuple[Panels, float, float]] = []  # shape, time, weight
        self.points: list[tuple[float, Panels]] = []  # position, signal

        u0 = self._shape(problem.u0, "u0")
        self.slope, self.velocity = u0.derivative(), self._shape(problem.v0, "v0")
        if (x := u0.first_jump(_JUMP * _variation(u0))) is not None:
            raise ValueError(f"u0 jumps at x = {x:.6g}, which takes infinite energy")
        self._read_ends(cylinder, u0)
        for source in problem.sources:
            if isinstance(source, PointSource):
                x = as_points(problem.V.mesh, source.x[None], 1, "a point source").item()
                self._add_point(x, 1.0, source.signal)
            elif isinstance(source, Source) and isinstance(source.shape, ufl.Form):
                self._add_form(problem.V, source.shape, source.signal)
            elif isinstance(source, Source):
                self._add_product(source.shape, source.signal)
            elif callable(source):
                self._add_callable(source, problem.T)

    def _shape(self, shape: Any, name: str) -> Panels:
        def on_line(x: Array) -> Array:
            return fields.values_at(shape, _points(x), (), name)[:, 0]

        function = 0.0 if shape is None else shape if fields.is_ufl(shape) else on_line
        return self._space.function(function, name).panels.compact()

    def _read_ends(self, cylinder: Cylinder, u0: Panels) -> None:
        boundary = cylinder.boundary
        vectors = [boundary.constrained, boundary.fixed, *(values for values, _ in boundary.driven)]
        x = np.array([[end.x] for end in self.ends])
        table = cylinder.conditions.sample(vectors, x)[..., 0]
        for end, (held, value, *weights) in zip(self.ends, table.T, strict=True):
            if held < 0.5:
                continue
            end.sign = -1.0
            scale = _variation(u0)
            for weight, (_, signal) in zip(weights, boundary.driven, strict=True):
                end.signals.append(signal.derivative() * (2 * weight))
                value += weight * signal(np.array(0.0))
                scale += abs(weight) * _variation(signal)
            start = float(u0(np.array(end.x)))
            if abs(start - value) > _MISMATCH * scale:
                raise ValueError(
                    f"at x = {end.x:.6g}, u0 is {start:.6g} but the Dirichlet condition starts at "
                    f"{value:.6g}; that jump takes infinite energy"
                )

    def _add_product(self, shape: Any, signal: Any) -> None:
        panels = self._shape(shape, "a source's shape")
        forcing = self._time.forcing(signal, "a source's signal").compact()
        regular, impulses = _differentiated(forcing)
        self.products += [([panels], [part]) for part in regular]
        self.kicks += [(panels, time, weight) for time, weight in impulses.tolist()]

    def _add_point(self, x: float, weight: float, signal: Any) -> None:
        (a, b), name = (end.x for end in self.ends), "the signal of a point source or a flux"
        slack = 1e-12 * (b - a)
        if not a - slack <= x <= b + slack:
            raise ValueError(f"a point source at ({x:.10g}) is outside the mesh")
        regular, impulses = _differentiated(self._time.forcing(signal, name), 1e-6)
        if impulses.size:
            raise ValueError(f"{name} has an Impulse at t = {impulses[0, 0]:.6g}: infinite energy")
        for part in (part * (weight / self.c) for part in regular):
            if (end := next((e for e in self.ends if abs(x - e.x) <= slack), None)) is None:
                self.points.append((x, part))
            elif end.sign > 0:
                end.signals.append(part * 2)

    def _add_form(self, V: fem.FunctionSpace, form: ufl.Form, signal: Any) -> None:
        """Split a linear form into fluxes at the ends and shapes."""
        v = form.arguments()[0]
        for integral in form.integrals():
            integrand = ufl.algorithms.expand_derivatives(integral.integrand())
            gradients = ufl.algorithms.extract_type(integrand, ufl.classes.Grad)
            plain = not any(map(ufl.algorithms.extract_arguments, gradients))
            kind = integral.integral_type(), integral.subdomain_id()
            if plain and kind == ("cell", "everywhere"):
                self._add_product(ufl.replace(integrand, {v: ufl.as_ufl(1.0)}), signal)
            elif plain and kind[0] == "exterior_facet":
                b = fields.assemble(fem.form(ufl.Form([integral])))
                x = V.tabulate_dof_coordinates()[: b.size, 0]
                for end in self.ends:
                    at_end = np.abs(x - end.x) <= 1e-12 * (self.ends[1].x - self.ends[0].x)
                    self._add_point(end.x, self._comm.allreduce(b[at_end].sum()), signal)
            else:
                raise NotOnCharacteristics(
                    "characteristics take a source's linear form only as g * v * dx or g * v * ds"
                )

    def _add_callable(self, f: Any, T: float) -> None:
        """Compress f on panels that resolve a mixture of its snapshots. Every rank does it all."""
        times, weights = np.random.default_rng(0).random((2, 64))

        def mixture(x: Array) -> Array:
            snapshots = Snapshots(f, x, np.ones(x.shape[1]), (), MPI.COMM_SELF)
            return weights @ snapshots(T * (np.arange(64) + times) / 64)

        edges = self._shape(mixture, "the source f(x, t)").edges
        with parallel.together(self._comm):
            shapes, signals = _separated(f, edges, T)
        if shapes:
            self.products.append((shapes, signals))


def _separated(f: Any, edges: Array, T: float) -> tuple[list[Panels], list[Panels]]:
    """Return shapes and signals for f(x, t), splitting panels of x that prove too wide."""
    rule, quiet = legendre.gauss(POINTS), Progress(MPI.COMM_SELF, False)
    while True:
        widths = np.diff(edges)
        x = _points(edges[:-1, None] + np.outer(widths, rule.points + 1) / 2)
        snapshots = Snapshots(f, x, np.outer(widths, rule.weights).ravel(), (), MPI.COMM_SELF)
        roots = snapshots.roots
        parts = separate(
            snapshots, partial(_scaled, roots), roots.size, T, _ACCURACY, _MEMORY, quiet
        )
        values = (parts.shapes / roots).reshape(-1, widths.size, POINTS)
        shapes = [Panels(edges, legendre.fit(one.T)) for one in values]
        tails = np.zeros(widths.size)
        for shape, signal in zip(shapes, parts.signals, strict=True):
            share = np.sqrt(signal.inner(signal) * T) / parts.size
            tails += share * np.abs(shape.series[-2:]).sum(axis=0) * np.sqrt(widths)
        if tails.max() <= 100 * _ACCURACY or widths.size > 500 or parts.error > 1e-7:
            break
        edges = subdivide(edges, 1 + 3 * (tails > 100 * _ACCURACY))
    if (error := max(parts.error, float(np.linalg.norm(tails)))) > 1e-7:
        checks.warn(f"the source f(x, t) is too rough: it is resolved only to about {error:.1e}")
    return shapes, parts.signals


def _variation(f: Panels) -> float:
    """Return the size of f without a constant offset, which has no energy."""
    level = Panels.constant(-f.series[0, 0], *f.edges[[0, -1]])
    return min(f.bound(), max((f + level).bound(), _OFFSET * f.bound()))


def _scaled(roots: Array, entries: Array, values: Array) -> tuple[Array, Array]:
    return entries, values * roots[entries, None]


def _points(x: Array) -> Array:
    return in_3d(np.reshape(x, (-1, 1))).T


def _differentiated(forcing: Forcing, slack: float = 1e-12) -> tuple[list[Panels], Array]:
    """Return a load as functions and impulses: a weak derivative's jumps are impulses."""
    regular, impulses = [] if forcing.regular is None else [forcing.regular], forcing.impulses
    if (g := forcing.weak) is not None:
        jumps = np.column_stack([g.edges[:-1], g.jumps()])
        regular.append(g.derivative())
        impulses = np.vstack([impulses, jumps[np.abs(jumps[:, 1]) > slack * g.bound()]])
    return regular, impulses
