"""A perfectly matched layer around a box, for the forms of one problem."""

import ufl
from dolfinx import fem

from tmu_fem.algebra.operator import Operator
from tmu_fem.evolution.damping import Damping
from tmu_fem.problem.damping import PML
from tmu_fem.problem.layer.extent import Extent
from tmu_fem.problem.layer.profile import Profile
from tmu_fem.problem.layer.stretched import Stretched, patches_of
from tmu_fem.problem.layer.zone import Zone
from tmu_fem.space.quadrature import quadrature_for


class StretchedMass(Stretched):
    """Each layer has one, which takes its `zone` along into a `Damping`."""

    zone: Zone


def zone_of(damping: Damping) -> Zone | None:
    """Return that of the damping's layer, if it has one."""
    layers = (memory.layer for memory in damping.memories)
    return next((layer.zone for layer in layers if isinstance(layer, StretchedMass)), None)


class MatchedLayer:
    """Its `profile`, and what it adds to the `stiffness` and to the `mass`. All is collective."""

    def __init__(
        self, V: fem.FunctionSpace, pml: PML, stiffness: ufl.Form, mass: ufl.Form, like: Operator
    ) -> None:
        self._V, self._like, self._form, dim = V, like, stiffness, V.mesh.topology.dim
        extent = Extent(V, pml.box[:, :dim], quadrature_for(V))
        self._cells = extent.cells
        elastic = patches_of(V, stiffness, self._cells, "the stiffness")
        inert = patches_of(V, mass, self._cells, "the mass")
        self.profile = Profile.of(V.mesh, extent.sides, elastic, inert, pml.cross)
        self.stiffness = Stretched(V, elastic, self.profile, like)
        self.mass = StretchedMass(V, inert, self.profile, like)
        self.mass.zone = Zone(V, extent, self.profile)

    def of(self, form: ufl.Form, name: str, must: bool = True) -> Stretched | None:
        """Return what it adds to another form, if anything. See `patches_of` for `must`."""
        if form is self._form:
            return self.stiffness
        patches = patches_of(self._V, form, self._cells, name, must)
        layer = Stretched(self._V, patches, self.profile, self._like)
        return layer if self._V.mesh.comm.allreduce(len(layer.blocks)) else None
