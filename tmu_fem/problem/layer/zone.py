"""The dofs that lie in a layer, and what it gets wrong: data that reach them, and long waves.

The stretching grows like 1/ω, so for a slow wave a layer's first nodes already lie far away, and
they miss how the field spreads. The depth hardly matters. Plane waves do not spread, and are right.
We fitted the error `static_error` / (1 + (ω/ω₀)²) to point sources, with 3 to 12 nodes across.
"""

from collections import Counter
from collections.abc import Iterable
from itertools import pairwise, product

import numpy as np
from dolfinx import fem, la

from tmu_fem.evolution.system import Matrices, System
from tmu_fem.problem.layer.extent import FLUSH, Extent, Side
from tmu_fem.problem.layer.profile import Profile
from tmu_fem.runtime import checks, parallel
from tmu_fem.runtime.checks import EPS, Array
from tmu_fem.space import elements, fields
from tmu_fem.space.cells import CellPoints
from tmu_fem.volterra.forcing import Forcing

FULLY_IN = 1 / 3  # of the depth: from there the stretching changes a load by its whole size
REACHING, REACHING_IN_SUM = 0.01, 0.005  # of the data's peak and of their sum: then we speak
DEEP_FOR_A_GUIDE, BOUNCES = 2.0, 4  # of its thickness: a layer's depth, and a wave's way until T
ROLLERS = 0.25, 0.8  # the share of a wall's dofs that rollers hold
CORNER = 4.0  # ω₀ × nodes² × half the box's least width / c
STATIC_ERROR = {1: 0.0, 2: 0.3, 3: 1.0}  # by the number of axes that have a layer
PLAINLY_OFF = 0.02  # the error in long waves from which we speak
ROUNDING = 1e4 * EPS  # of the terms of K u0: all that an offset leaves
NEAR_START = 0.5  # of the depth: a driven boundary that begins farther out is behind the layer
EVEN = 0.01  # of a driver's largest value: what its values may differ by along the way out


class Zone:
    """Where a layer acts. Making one is collective, and so are its methods.

    Attributes:
        shares: (sides, owned dofs): how far through each side a dof is. It is zero in the cells
            that hold a part of the box.
        corner: ω₀, of the worst side.
        crossing_rate: c/depth, likewise.
    """

    def __init__(self, V: fem.FunctionSpace, extent: Extent, profile: Profile) -> None:
        self.sides, axes = extent.sides, Counter(side.axis for side in extent.sides)
        radius = min(extent.widths[axis] / layers for axis, layers in axes.items())  # with mirrors
        size = max(radius, *(side.depth for side in self.sides))
        nodes = np.maximum([side.nodes for side in self.sides], 1.0)
        self.corner = float(CORNER * (profile.speeds / nodes**2).max() / size)
        self.crossing_rate = float((profile.speeds / [side.depth for side in self.sides]).max())
        self.is_solid = profile.is_solid
        self.static_error = STATIC_ERROR[len(axes)]

        self._speeds = profile.speeds
        self._x, self._components = _nodes(V, extent.cells)
        inner = fields.zero(V).x
        inner.array[elements.cell_dofs(V, extent.inner_cells)] = 1.0
        inner.scatter_reverse(la.InsertMode.add)
        is_outer = fields.owned(inner) == 0
        self.shares = np.where(is_outer, [side.share(self._x) for side in self.sides], 0.0)

    def check_data(self, system: System) -> None:
        """Warn of sources, initial data and drivers that reach into the layer."""
        matrices, kick = system.matrices, system.matrices.full_M @ system.v0
        loads = (vector * _loudness(forcing, system.T) for vector, forcing in system.loads)
        self.check_loads(matrices, loads, "a source reaches")
        self.check_loads(matrices, [kick[matrices.free]], "v0 reaches")
        if _is_strained(system):
            self.check_loads(matrices, [system.imbalance], "u0 reaches")
        self.check_drivers(matrices, [driver.values for driver in system.drivers])
        if self.is_solid and system.damping.matrix is None:  # dashpots would open a wall
            self._check_guides(system)

    def check_loads(self, matrices: Matrices, loads: Iterable[Array], subject: str) -> None:
        """Warn if these vectors of the free entries, which are comparable, reach into the layer."""
        sizes = np.zeros(matrices.M.diagonal().size)
        for load in loads:
            sizes = np.maximum(sizes, np.abs(load))
        sizes /= np.sqrt(matrices.M.diagonal())
        weights = np.minimum(self.shares[:, matrices.free] / FULLY_IN, 1.0)
        peaks = [matrices.largest(sizes * own) for own in weights]
        sums, total = matrices.dot(weights, sizes), matrices.dot(np.ones(sizes.size), sizes)
        if max(peaks) > REACHING * matrices.largest(sizes) or sums.max() > REACHING_IN_SUM * total:
            _warn(subject, self.sides[sums.argmax()])

    def check_drivers(self, matrices: Matrices, drivers: Iterable[Array]) -> None:
        """Warn of a driven boundary in the layer, unless it runs evenly from the box outwards."""
        for values, (side, share) in product(drivers, zip(self.sides, self.shares, strict=True)):
            peak = matrices.largest(np.abs(values))
            if not matrices.largest(np.abs(values) * share) > REACHING * peak:
                continue
            driven = (values != 0) & (share > 0)
            own = np.array([share[driven], self._components[driven], values[driven]])
            shares, components, found = np.hstack(matrices.comm.allgather(own))
            spread = max(np.ptp(found[components == c]) for c in np.unique(components))
            if shares.min() > NEAR_START or spread > EVEN * peak:
                _warn("a DrivenBoundary reaches", side)
                return

    def check_frequency(self, omega: float) -> None:
        """Warn if a steady wave of this angular frequency is too long."""
        if words := of_long_waves(self.static_error / (1 + (omega / self.corner) ** 2)):
            checks.warn(words, UserWarning)

    def _check_guides(self, system: System) -> None:
        """Between two walls, a solid has waves near their cut-off, which no layer takes well."""
        for side, speed, share in zip(self.sides, self._speeds, self.shares, strict=True):
            for (axis, low), (other, high) in pairwise(sorted(side.walls)):
                thickness = high - low
                is_thin = side.depth < DEEP_FOR_A_GUIDE * thickness
                if axis != other or not is_thin or speed * system.T < BOUNCES * thickness:
                    continue
                walls = (np.abs(self._x[axis] - x) < FLUSH * thickness for x in (low, high))
                if not all(_is_mirror(system.matrices, wall & (share > 0)) for wall in walls):
                    checks.warn(
                        f"{side} ends a solid between two walls, and may return 10% of the waves "
                        f"that they guide; make it {DEEP_FOR_A_GUIDE * thickness:.3g} deep or "
                        "more, or give one of the walls a layer too",
                        UserWarning,
                    )
                    return


def _is_mirror(matrices: Matrices, wall: Array) -> bool:
    held, count = parallel.total(matrices.comm, [(wall & ~matrices.free).sum(), wall.sum()])
    return bool(ROLLERS[0] * count < held < ROLLERS[1] * count)


def of_long_waves(error: float) -> str | None:
    """Return what to tell of this error in long waves, if anything."""
    if error <= PLAINLY_OFF:
        return None
    return (
        f"the waves are too long for the PML: the field near it is off by roughly {error:.0%}, "
        "which sol.error does not count; put more nodes across the layer, enlarge its box, or "
        "take the slow part out of the signals"
    )


def _nodes(V: fem.FunctionSpace, cells: Array) -> tuple[Array, Array]:
    """Return the places (3, n) and the components of the owned dofs. NaN is in none of `cells`."""
    dofs, first, component = elements.cell_dofs(V, cells), 0, 0
    sums = [fields.zero(V).x for _ in range(5)]
    count, components, *x = (vector.array for vector in sums)
    for part in elements.parts(V.ufl_element()):
        own, first = dofs[:, first : first + part.dim], first + part.dim
        points = CellPoints(V.mesh, part.basix_element.points, cells).x()
        for k in range(part.block_size):
            nodes = own[:, k :: part.block_size].ravel()
            count[nodes], components[nodes] = 1.0, component
            for axis, coordinates in zip(x, points, strict=True):
                axis[nodes] = coordinates
            component += 1
    for vector in sums:
        vector.scatter_reverse(la.InsertMode.add)
    ranks, *totals = (fields.owned(vector) for vector in sums)
    means = np.divide(totals, ranks, out=np.full(np.shape(totals), np.nan), where=ranks > 0)
    return means[1:], means[0]


def _loudness(forcing: Forcing, T: float) -> float:
    """Return about the largest value of a signal, with its kicks spread over the run."""
    kicks = np.abs(forcing.impulses[:, 1]).sum() + (forcing.weak.bound() if forcing.weak else 0.0)
    return float(kicks / T + (forcing.regular.bound() if forcing.regular else 0.0))


def _is_strained(system: System) -> bool:
    """Tell whether u0 is more than an offset, or the first values of the boundary."""
    matrices = system.matrices
    terms = matrices.largest(np.abs(matrices.K.diagonal() * system.u0[matrices.free]))
    return 0 < ROUNDING * terms < matrices.largest(np.abs(system.imbalance))


def _warn(subject: str, side: Side) -> None:
    checks.warn(
        f"{subject} into {side}, where the equation is not the physical one, so the wave in the "
        "box is wrong; keep the data inside the PML's box, or for a plane wave move the box's "
        "lateral sides onto the mesh's boundary",
        UserWarning,
    )
