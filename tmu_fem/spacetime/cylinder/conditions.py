"""A problem's initial and Dirichlet values, on the bottom and the side of a space-time mesh."""

import numpy as np
from dolfinx import fem, la
from dolfinx import mesh as meshes
from dolfinx.mesh import Mesh

from tmu_fem.ode.expressions import NumpyExpression
from tmu_fem.problem.boundary import Boundary
from tmu_fem.problem.description import WaveProblem
from tmu_fem.runtime import parallel
from tmu_fem.runtime.checks import Array
from tmu_fem.space import fields
from tmu_fem.space.material_law import exterior_mask
from tmu_fem.space.points import Locator, in_3d

_AT_AN_END = 1e-10  # of T


def exterior_facets(mesh: Mesh) -> Array:
    """Return this rank's facets on the boundary. Collective."""
    mesh.topology.create_connectivity(mesh.topology.dim - 1, mesh.topology.dim)
    return meshes.exterior_facet_indices(mesh.topology)


def facet_corners(mesh: Mesh, facets: Array) -> Array:
    """Return the nodes of facets, vertices first, with shape (facets, nodes, 3)."""
    return mesh.geometry.x[meshes.entities_to_geometry(mesh, mesh.topology.dim - 1, facets)]


def bottom_and_side(times: Array, T: float) -> tuple[Array, Array]:
    """Tell which facets of the cylinder's boundary are there, from their corners' times."""
    bottom = (times < _AT_AN_END * T).all(axis=-1)
    return bottom, ~bottom & ~(times > (1 - _AT_AN_END) * T).all(axis=-1)


class Conditions:
    """Each component of u is held on its own facets. All is collective."""

    def __init__(self, problem: WaveProblem, boundary: Boundary, locator: Locator) -> None:
        self._problem, self._boundary, self._locator = problem, boundary, locator
        self._V, self._comm = problem.V, problem.V.mesh.comm
        self._check()

    def on(self, W: fem.FunctionSpace, interpolated: bool) -> fem.DirichletBC:
        """Return the initial and the Dirichlet values on W; u0 is `interpolated` in V, or exact."""
        mesh, dim, count = W.mesh, W.mesh.topology.dim - 1, W.value_size
        facets = exterior_facets(mesh)
        corners = facet_corners(mesh, facets)
        bottom, side = bottom_and_side(corners[..., dim], self._problem.T)
        g, x = fem.Function(W), W.tabulate_dof_coordinates()
        values = g.x.array.reshape(-1, count)
        given = np.zeros(values.shape, bool)

        for k, held in enumerate(self._held(corners[side][..., :dim]).T):
            given[fem.locate_dofs_topological(W, dim, facets[side][held]), k] = True
        start, wall = fem.locate_dofs_topological(W, dim, facets[bottom]), given.any(axis=1)
        values[start] = self._initial(x[start, :dim], interpolated)
        on_wall = self._on_wall(x[wall, :dim], x[wall, dim])
        values[wall] = np.where(given[wall], on_wall, values[wall])
        given[start] = True
        # Only with a pair of lists does DOLFINx take single components.
        dofs = np.flatnonzero(given).astype(np.int32)
        return fem.dirichletbc(g, [dofs, dofs], W)

    def sample(self, vectors: list[Array], x: Array) -> Array:
        """Return vectors of V at this rank's own points x (n, dim), as (vectors, n, components)."""
        located, own = self._locator.any_rank(x, "a point of the space-time mesh")
        values = [located.evaluate(fields.function(self._V, vector)) for vector in vectors]
        return located.spread(self._comm, np.stack(values, axis=1))[own].swapaxes(0, 1)

    def _held(self, corners: Array) -> Array:
        """Tell which components are held on facets with these corners (facets, corners, dim)."""
        middles = corners.mean(axis=1, keepdims=True)
        x = np.concatenate([0.87 * corners + 0.13 * middles, middles], axis=1)
        (marks,) = self.sample([self._boundary.constrained], x.reshape(-1, x.shape[2]))
        held = np.abs(marks - 1).reshape(*x.shape[:2], marks.shape[1]) < 1e-7
        if self._comm.allreduce(int((held.any(axis=1) != held.all(axis=1)).any())):
            raise ValueError(
                "a Dirichlet condition ends inside a facet of the space-time mesh; add an edge"
            )
        return np.asarray(held.all(axis=1))

    def _on_wall(self, x: Array, t: Array) -> Array:
        driven = self._boundary.driven
        fixed, *shapes = self.sample([self._boundary.fixed, *(shape for shape, _ in driven)], x)
        signals = (signal(t)[:, None] for _, signal in driven)
        return np.asarray(fixed + sum(map(np.multiply, shapes, signals)))

    def _initial(self, x: Array, interpolated: bool) -> Array:
        u0, shape = self._problem.u0, self._V.value_shape
        if interpolated or u0 is None or (fields.is_ufl(u0) and x.shape[1] > 1):
            return np.asarray(self.sample([fields.owned(self._boundary.start(u0).x)], x)[0])
        if not fields.is_ufl(u0):
            with parallel.together(self._comm):
                return fields.values_at(u0, in_3d(x).T, shape, "u0")
        parts = [NumpyExpression(u0[k] if k else u0, "u0") for k in np.ndindex(shape)]
        with parallel.together(self._comm):
            return np.hstack([_on_line(part, x) for part in parts])

    def _check(self) -> None:
        """Refuse constrained dofs that are on no wholly constrained facet of the boundary."""
        V, dim = self._V, self._V.mesh.topology.dim
        marks = fields.function(V, self._boundary.constrained)
        held = marks.x.array.reshape(-1, V.value_size) > 0
        cells, facets = np.nonzero(exterior_mask(V.mesh))
        closure = np.array(V.element.basix_element.entity_closure_dofs[dim - 1])
        dofs = V.dofmap.list[cells[:, None], closure[facets]]

        marks.x.array[:] = 0.0
        for k, whole in enumerate(held[dofs].all(axis=1).T):
            marks.x.array[V.value_size * dofs[whole] + k] = 1.0
        marks.x.scatter_reverse(la.InsertMode.add)
        stray = self._boundary.constrained & (fields.owned(marks.x) == 0)
        if self._comm.allreduce(int(stray.any())):
            raise ValueError(
                "space-time meshes take Dirichlet conditions on whole facets of the boundary, "
                "but bcs also hold single or inner degrees of freedom"
            )


def _on_line(u0: NumpyExpression, x: Array) -> Array:
    return fields.values_at(lambda x: u0(x[0]), in_3d(x).T, (), "u0")
