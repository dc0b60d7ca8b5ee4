"""Integrals over the cylinder's side, as integrals over cells by a rule with points on facets.

A coefficient cannot live on the quadrature points of `ds` without a submesh, which every user of
the forms would have to pass to DOLFINx. On those of `dx` it can.
"""

import basix
import numpy as np
import ufl
from dolfinx.mesh import Mesh

from tmu_fem.runtime.checks import Array
from tmu_fem.space.cells import CellPoints
from tmu_fem.space.material_law import exterior_mask, reference_normals
from tmu_fem.space.quadrature import Quadrature
from tmu_fem.spacetime.cylinder.conditions import bottom_and_side

# A point of the rule may be a vertex of V's mesh, where tags meet. So the medium is read a little
# aside: this share of the way to a point of the facet that is on no line of symmetry.
_ASIDE, _UNEVEN = 1e-5, np.array([0.3247, 0.2209])


class SideRule(Quadrature):
    """A rule on all facets of a cell. Making one is collective.

    Only the points with the numbers `rows` are on the side. There they have the coordinates `x_t`
    and `aside` (n, dim + 1), and their weights must be multiplied by `factors`.
    """

    def __init__(self, mesh: Mesh, degree: int, T: float) -> None:
        super().__init__(mesh, degree)
        cell, tdim = mesh.basix_cell(), mesh.topology.dim
        vertices = basix.topology(cell)[-2]
        origins = basix.geometry(cell)[[facet[0] for facet in vertices]][:, None]
        axes = basix.cell.facet_jacobians(cell).mT
        points, weights = basix.make_quadrature(basix.cell.subentity_types(cell)[-2][0], degree)
        self.points = (origins + points @ axes).reshape(-1, tdim)
        self.reference_weights = np.outer(np.sqrt(np.linalg.det(axes @ axes.mT)), weights).ravel()
        rule = {"quadrature_points": self.points, "quadrature_weights": self.reference_weights}
        self.dx = ufl.Measure("dx", domain=mesh, metadata={"quadrature_rule": "custom", **rule})

        count = mesh.topology.index_map(tdim).size_local
        times = mesh.geometry.x[mesh.geometry.dofmaps[0][:count][:, vertices], tdim - 1]
        on_side = exterior_mask(mesh)[:count] & bottom_and_side(times, T)[1]
        on_side = np.repeat(on_side, len(points), axis=1)
        self.rows, cells = np.flatnonzero(on_side), np.flatnonzero(on_side.any(axis=1))
        on_side = on_side[cells].ravel()

        here = CellPoints(mesh, self.points, cells)
        moved = points + _ASIDE * (_UNEVEN[: tdim - 1] - points)
        self.x_t = here.x()[:tdim].T[on_side]
        self.aside = here.at((origins + moved @ axes).reshape(-1, tdim)).x()[:tdim].T[on_side]
        # By Nanson's formula, ds = |J⁻ᵀN| |det J| dS, and dx supplies the determinant.
        normals = np.repeat(reference_normals(cell), len(points), axis=0)
        stretched = np.einsum("pt,cptg->cpg", normals, np.linalg.inv(here.jacobians()))
        self.factors: Array = np.linalg.norm(stretched, axis=2).ravel()[on_side]
