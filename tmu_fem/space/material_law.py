"""The material law of a bilinear form of first order, as UFL and at points.

Such a form is a sum of integrals of Bv · D Bu. Bu lists, for one component of u after the other,
its derivatives by x and then its value. UFL gives the matrix D: put unit vectors for Bu and Bv.
"""

from collections import defaultdict
from typing import Any, NamedTuple

import basix
import numpy as np
import ufl
from dolfinx import fem
from dolfinx import mesh as meshes
from dolfinx.fem.forms import get_integration_domains
from dolfinx.mesh import Mesh
from ufl import classes as nodes
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.algorithms.apply_derivatives import apply_derivatives
from ufl.algorithms.expand_indices import expand_indices
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes
from ufl.algorithms.replace import Replacer
from ufl.corealg.map_dag import map_expr_dag
from ufl.corealg.traversal import unique_pre_traversal

from tmu_fem.runtime.checks import Array
from tmu_fem.space.evaluation import Evaluator
from tmu_fem.space.points import Located

Entry = tuple[int, int]  # of D: the place in Bv, and that in Bu

_OTHER_MEASURES = {"interior_facet": "interior facets (dS)", "vertex": "vertices (dP)"}


def strains(u: Any) -> Any:
    """Return Bu, for a function or an argument u."""
    parts = [u[index] if index else u for index in np.ndindex(u.ufl_shape)]
    gdim = ufl.grad(u).ufl_shape[-1]
    return ufl.as_vector([b for part in parts for b in (*map(part.dx, range(gdim)), part)])


class Term(NamedTuple):
    """One integral of a form. `integral.reconstruct(integrand=...)` gives another like it."""

    integral: ufl.classes.Integral
    entries: dict[Entry, Any]  # those of D that are not plainly zero, as scalar UFL expressions
    where: Array | None  # a mask (cells, 1) or (cells, local facets); None for everywhere

    @property
    def on_boundary(self) -> bool:
        return bool(self.integral.integral_type() == "exterior_facet")


class MaterialLaw:
    """The `terms` of a form over cells and the boundary, and the sum of their D at points.

    Making one is collective. Evaluating is not, and reads the coefficients' present values.
    """

    def __init__(self, form: ufl.Form, name: str) -> None:
        self._name, self._mesh = name, form.arguments()[0].ufl_function_space().mesh
        self.terms = [self._term(integral, form.arguments()) for integral in form.integrals()]
        self._exterior = exterior_mask(self._mesh)

    def entries(self, on_boundary: bool) -> set[Entry]:
        """Return the entries of D that may be other than zero, inside or on the boundary."""
        return {entry for term in self._terms(on_boundary) for entry in term.entries}

    def is_uniform(self, on_boundary: bool) -> bool:
        """Tell whether D is plainly the same at all points, inside or on the boundary."""
        terms, varying = self._terms(on_boundary), (nodes.Coefficient, nodes.GeometricQuantity)
        expressions = [expression for term in terms for expression in term.entries.values()]
        return all(term.where is None for term in terms) and not any(
            isinstance(node, varying) for e in expressions for node in unique_pre_traversal(e)
        )

    def at(self, points: Located, on_boundary: bool = False) -> dict[Entry, Array]:
        """Return the `entries` at this rank's points. Those of the boundary want points on it."""
        count = points.cells.size
        facets, normals = np.zeros(count, int), np.zeros((count, self._mesh.geometry.dim))
        present = np.ones(count, bool)
        if on_boundary:
            facets, normals = self._facets(points)
            present = self._exterior[points.cells, facets]

        total: dict[Entry, Array] = defaultdict(lambda: np.zeros(count))
        for term in self._terms(on_boundary):
            inside = present if term.where is None else present & term.where[points.cells, facets]
            evaluate = Evaluator(self._mesh, points.cells[inside], points.reference[inside])
            values = values_of(term.entries, evaluate, self._normals(normals[inside]))
            for entry, column in zip(term.entries, values.T, strict=True):
                total[entry][inside] += column
        return dict(total)

    def _terms(self, on_boundary: bool) -> list[Term]:
        return [term for term in self.terms if term.entries and term.on_boundary == on_boundary]

    def _term(self, integral: ufl.classes.Integral, arguments: tuple[Any, ...]) -> Term:
        mesh, entries = self._mesh, entries_of(integral, arguments, self._name)
        if entries:
            nowhere = Evaluator(mesh, np.empty(0, np.int32), np.empty((0, mesh.topology.dim)))
            try:
                values_of(entries, nowhere, self._normals(np.empty((0, mesh.geometry.dim))))
            except ValueError as error:
                raise ValueError(f"{self._name} has no material law at points: {error}") from None
        return Term(integral, entries, subdomain(mesh, integral))

    def _normals(self, values: Array) -> dict[Any, Array]:
        return {ufl.FacetNormal(self._mesh): values}

    def _facets(self, points: Located) -> tuple[Array, Array]:
        """Return the nearest exterior facet of each point's cell, and its outward normal."""
        cell = self._mesh.basix_cell()
        depths = facet_depths(cell, points.reference)
        facets = np.where(self._exterior[points.cells], depths, np.inf).argmin(axis=1)
        normals = np.einsum("nt,ntg->ng", reference_normals(cell)[facets], points.inverse)
        return facets, normals / np.linalg.norm(normals, axis=1, keepdims=True)


def entries_of(
    integral: ufl.classes.Integral, arguments: tuple[Any, ...], name: str
) -> dict[Entry, Any]:
    """Return the entries of an integral's D that are not plainly zero, as UFL expressions."""
    if (kind := integral.integral_type()) not in ("cell", "exterior_facet"):
        raise ValueError(
            f"{name} has an integral over {_OTHER_MEASURES.get(kind, kind)}; only "
            "those over cells (dx) and the boundary (ds) have a material law"
        )
    lowered = remove_complex_nodes(apply_derivatives(apply_algebra_lowering(integral.integrand())))
    _check_order(lowered, name)
    test, trial = arguments
    return {
        (a, b): entry
        for a, row in coefficients_of(expand_indices(lowered), test).items()
        for b, entry in coefficients_of(row, trial).items()
    }


def values_of(entries: dict[Any, Any], evaluate: Evaluator, given: dict[Any, Array]) -> Array:
    """Return them with shape (points, entries). Some terminals may be `given` at the points."""
    known = {node: _Given(node, values) for node, values in given.items()}
    return evaluate(_substituted(ufl.as_vector(list(entries.values())), known))


class _Given(ufl.Constant):
    """A terminal with a value at each point. An `Evaluator` reads it like any constant."""

    def __init__(self, terminal: Any, values: Array) -> None:
        super().__init__(ufl.domain.extract_unique_domain(terminal), terminal.ufl_shape)
        self.value = np.moveaxis(values.reshape(len(values), *terminal.ufl_shape), 0, -1)


def _check_order(integrand: Any, name: str) -> None:
    for node in unique_pre_traversal(integrand):
        if isinstance(node, nodes.Grad) and isinstance(node.ufl_operands[0], nodes.Grad):
            cause = "second derivatives"
        elif isinstance(node, nodes.CellAvg | nodes.FacetAvg):
            cause = "an average over a cell or a facet"
        else:
            continue
        if ufl.algorithms.extract_arguments(node):
            raise ValueError(
                f"{name} holds {cause} of u; only a form in u and its first "
                "derivatives has a material law"
            )


def reference_normals(cell: basix.CellType) -> Array:
    """Return the outward unit normals of a reference cell's facets."""
    if cell == basix.CellType.interval:
        return np.array([[-1.0], [1.0]])
    return np.asarray(basix.cell.facet_outward_normals(cell))


def facet_depths(cell: basix.CellType, points: Array) -> Array:
    """Return how far reference points (n, tdim) lie behind each facet, with shape (n, facets)."""
    outward = reference_normals(cell)
    first = basix.geometry(cell)[[facet[0] for facet in basix.topology(cell)[-2]]]
    return np.asarray((outward * first).sum(axis=1) - points @ outward.T)


def exterior_mask(mesh: Mesh) -> Array:
    """Tell which facets of the cells are on the boundary, as (cells, local facets). Collective."""
    topology = mesh.topology
    topology.create_connectivity(topology.dim - 1, topology.dim)
    kind, facets = fem.IntegralType.exterior_facet, meshes.exterior_facet_indices(topology)
    return _mask(mesh, kind, [fem.compute_integration_domains(kind, topology, facets)])


def subdomain(mesh: Mesh, integral: ufl.classes.Integral) -> Array | None:
    """Return where an integral is taken, as `Term.where`."""
    if (tags := integral.subdomain_id()) == "everywhere":
        return None
    tags = list(tags) if isinstance(tags, tuple) else [tags]
    kind = fem.IntegralType[integral.integral_type()]
    domains = get_integration_domains(kind, integral.subdomain_data(), tags)
    return _mask(mesh, kind, [entities for tag, entities in domains if tag in tags])


def _mask(mesh: Mesh, kind: fem.IntegralType, lists: list[Array]) -> Array:
    """Turn DOLFINx's lists of cells, or of cells and their local facets in turn, into a mask."""
    cells, of_cells = mesh.topology.index_map(mesh.topology.dim), kind == fem.IntegralType.cell
    dim = 0 if kind == fem.IntegralType.vertex else -2
    width = 1 if of_cells else len(basix.topology(mesh.basix_cell())[dim])
    mask = np.zeros((cells.size_local + cells.num_ghosts, width), bool)
    for entities in (np.asarray(entities, int).ravel() for entities in lists):
        mask[(entities, 0) if of_cells else (entities[::2], entities[1::2])] = True
    return mask


def coefficients_of(expression: Any, u: Any) -> dict[int, Any]:
    """Return the factor of each entry of Bu in an expression that is linear in u."""
    gradient = ufl.grad(u)
    gdim = gradient.ufl_shape[-1]
    factors = {}
    for k, unit in enumerate(np.eye(int(np.prod(u.ufl_shape)) * (gdim + 1))):
        unit = unit.reshape(*u.ufl_shape, gdim + 1)
        values = {gradient: _tensor(unit[..., :gdim]), u: _tensor(unit[..., gdim])}
        if not isinstance(factor := _substituted(expression, values), nodes.Zero):
            factors[k] = factor
    return factors


def _tensor(values: Array) -> Any:
    return ufl.as_tensor(values.tolist()) if values.ndim else ufl.as_ufl(float(values))


def _substituted(expression: Any, values: dict[Any, Any]) -> Any:
    return map_expr_dag(Replacer(values), expression)
