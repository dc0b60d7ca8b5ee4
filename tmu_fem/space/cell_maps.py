"""Invert the maps from the reference cell to a mesh's cells, straight or curved."""

import itertools

import basix
import numpy as np
import scipy.linalg
from dolfinx.mesh import Mesh

from tmu_fem.runtime.checks import EPS, Array

SLACK = 1e-8  # of a cell's size: what is this close to a cell is in it
_ON_FACET = 1e-6  # in reference coordinates; well above the slack of a point in the next cell
_MARGIN = 0.25  # how far Newton's method may leave the reference cell; a curved map folds beyond
_STEPS, _LAST_STEP = 30, 1e-12  # Newton's method ends after so many steps, or with one so short


class CellMaps:
    """The cells that this rank owns. Methods take points x (n, gdim), and a cell for each."""

    def __init__(self, mesh: Mesh) -> None:
        self._mesh, self._tdim = mesh, mesh.topology.dim
        self._element = mesh.ufl_domain().ufl_coordinate_element().basix_element
        self._vertices = basix.geometry(mesh.basix_cell())
        self._simplex = len(self._vertices) == self._tdim + 1
        cells = np.arange(mesh.topology.index_map(self._tdim).size_local, dtype=np.int32)
        nodes = self.nodes(cells)
        self.sizes = mesh.h(self._tdim, cells)
        self.middles = np.einsum("nkg->ng", nodes) / nodes.shape[1]
        self.bulges = np.zeros(cells.size)  # how far each cell may stray from its straight self
        if (degree := self._element.degree) > 1:
            linear = basix.create_element(basix.ElementFamily.P, mesh.basix_cell(), 1)
            table = linear.tabulate(0, self._element.points)[0, :, :, 0]
            offsets = nodes - table @ nodes[:, : linear.dim]
            self.bulges = 2 * degree * np.abs(offsets).max(axis=(1, 2))

    def nodes(self, cells: Array) -> Array:
        """Return the cells' nodes, with shape (n, nodes, gdim)."""
        geometry = self._mesh.geometry
        return geometry.x.take(geometry.dofmaps[0][cells], axis=0)[..., : geometry.dim]

    def pull_back(self, x: Array, cells: Array) -> tuple[Array, Array, Array]:
        """Return reference points, their derivatives by x, and which points are in their cell."""
        tdim = self._tdim
        if not len(x):
            return np.empty((0, tdim)), np.empty((0, tdim, x.shape[1])), np.empty(0, bool)
        if self._simplex and tdim == x.shape[1]:
            X, inverse, scale = self._affine(x, cells)
            k = np.flatnonzero((reach := self.bulges[cells] * scale) > 1e-12)
            k = k[(X[k].min(axis=1) >= -3 * reach[k]) & (X[k].sum(axis=1) <= 1 + 9 * reach[k])]
        else:
            X, inverse = np.empty((len(x), tdim)), np.empty((len(x), tdim, x.shape[1]))
            scale, k = np.empty(len(x)), np.arange(len(x))
        miss = np.zeros(len(x))
        X[k], inverse[k], offset = self._newton(x[k], cells[k], self._vertices)
        scale[k], miss[k] = np.abs(inverse[k]).max(axis=(1, 2)), np.abs(offset).max(axis=1)
        slack = SLACK + 8 * EPS * np.abs(x).max() * scale
        # A huge scale belongs to a fold outside the cell, and not to round-off.
        slack = np.minimum(slack, _MARGIN / 10)
        return X, inverse, (miss * scale <= slack) & self._holds(X, slack)

    def distance_bounds(self, x: Array, cells: Array) -> tuple[Array, Array]:
        """Return a lower and an upper bound on the distance from each point to its cell."""
        offsets = self.nodes(cells) - x[:, None]
        gaps = np.maximum(offsets.min(axis=1), -offsets.max(axis=1)) - self.bulges[cells, None]
        least = np.linalg.norm(np.maximum(gaps, 0.0), axis=1)
        return least, np.linalg.norm(offsets, axis=2).min(axis=1)

    def nearest(self, x: Array, cells: Array) -> tuple[Array, Array, Array]:
        """Find the cells' points that are nearest to x, by trying each vertex, edge and face.

        Return the reference points, their derivatives by x, and the offsets from x.
        """
        best, offsets = np.zeros((len(x), self._tdim)), np.full(x.shape, np.inf)
        for entities in basix.topology(self._mesh.basix_cell()):
            for entity in entities:
                X, _, offset = self._newton(x, cells, self._vertices[entity])
                better = self._holds(X, SLACK) & (
                    (offset**2).sum(axis=1) < (offsets**2).sum(axis=1)
                )
                best[better], offsets[better] = X[better], offset[better]
        J = self._map(best, self.nodes(cells) - x[:, None])[1]
        return best, np.linalg.pinv(J), offsets

    def angle(self, X: Array, inverse: Array) -> float:
        """Return the share of a small ball around one reference point that lies in its cell.

        By Gauss–Bonnet, it is a half, less what the turns between the facets there take away.
        Those are at most three, so this is not for the apex of a pyramid.
        """
        cell = self._mesh.basix_cell()
        facets, normals = basix.topology(cell)[-2], np.array([[-1.0], [1.0]])
        if self._tdim > 1:
            normals = basix.cell.facet_outward_normals(cell)
        gaps = np.einsum("ft,ft->f", self._vertices[[f[0] for f in facets]] - X, normals)
        touched, normals = np.flatnonzero(gaps < _ON_FACET).tolist(), normals @ inverse
        normals /= np.linalg.norm(normals, axis=1, keepdims=True)
        pairs = itertools.combinations(normals[touched], 2)
        turns = sum(np.arccos(np.clip(a @ b, -1, 1)) for a, b in pairs)
        turns *= 2 if len(touched) == 2 else 1  # a wedge cuts the sphere at two corners
        return float(1 / 2 - turns / (4 * np.pi)) if touched else 1.0

    def _holds(self, X: Array, slack: Array | float) -> Array:
        """Tell which points are in the reference cell."""
        name = self._mesh.topology.cell_name()
        slanted = {"triangle": [[0, 1]], "tetrahedron": [[0, 1, 2]], "prism": [[0, 1]]}
        slanted["pyramid"] = [[0, 2], [1, 2]]
        inside = np.ones(len(X), bool)
        for axis in X.T:
            inside &= (axis >= -slack) & (axis <= 1 + slack)
        for axes in slanted.get(name, []):
            inside &= sum(X[:, axis] for axis in axes) <= 1 + slack
        return inside

    def _affine(self, x: Array, cells: Array) -> tuple[Array, Array, Array]:
        """Return reference points in the straight cells, their derivatives, and their size."""
        used = np.bincount(cells) > 0
        slot, nodes = (np.cumsum(used) - 1)[cells], self.nodes(np.flatnonzero(used))
        inverses = np.linalg.inv((nodes[:, 1 : x.shape[1] + 1] - nodes[:, :1]).mT)
        inverse = inverses.take(slot, axis=0)
        X = np.einsum("ntg,ng->nt", inverse, x - nodes[:, 0].take(slot, axis=0))
        return X, inverse, np.abs(inverses).max(axis=(1, 2))[slot]

    def _map(self, X: Array, nodes: Array) -> tuple[Array, Array]:
        """Return the images of reference points, and the Jacobians there."""
        if not len(X):
            return np.empty((0, nodes.shape[2])), np.empty((0, nodes.shape[2], self._tdim))
        mapped = self._element.tabulate(1, X)[..., 0].transpose(1, 0, 2) @ nodes
        return mapped[:, 0], mapped[:, 1:].mT

    def _newton(self, x: Array, cells: Array, vertices: Array) -> tuple[Array, Array, Array]:
        """Approach x within the reference line, plane or space through these vertices.

        Return the reference points, their derivatives by x, and the offsets from x that are left.
        """
        axes = scipy.linalg.orth((vertices - vertices[0]).T)
        nodes = self.nodes(cells) - x[:, None]
        X = np.tile(vertices.mean(axis=0), (len(x), 1))
        inverse, offset = np.empty((*X.shape, x.shape[1])), np.empty(x.shape)
        active = np.arange(len(x))
        for _ in range(_STEPS):
            before = X[active]
            offset[active], J = self._map(before, nodes[active])
            try:
                inverse[active] = axes @ np.linalg.inv(J @ axes)
            except np.linalg.LinAlgError:  # fewer axes than x has, or a fold outside a curved cell
                inverse[active] = axes @ np.linalg.pinv(J @ axes)
            step = np.einsum("ntg,ng->nt", inverse[active], offset[active])
            X[active] = np.clip(before - step, -_MARGIN, 1 + _MARGIN)
            active = active[np.abs(X[active] - before).max(axis=1) > _LAST_STEP]
            if not active.size:
                break
        return X, inverse, offset
