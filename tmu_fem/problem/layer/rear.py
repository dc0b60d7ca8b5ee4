"""What keeps a layer in a solid from growing.

There some waves run backwards, and a perfect match amplifies them: those at the mesh's own scale,
and those that soft ground or a plate guides. So a side's rear, which little reaches from the box,
also stretches the other axes. The first kind needs only the last nodes, which costs nothing. The
second needs more, and that reflects about 1e-3. The numbers are fitted to the growth of Lamb's
problem, on layers of 12 to 36 nodes.
"""

from mpi4py import MPI

import numpy as np

from tmu_fem.problem.layer.extent import Side
from tmu_fem.problem.layer.patch import Patch
from tmu_fem.runtime.checks import Array

LAST_NODES, LAST_POWER, GUIDED_POWER = 20.0, 36, 12  # a peak in c/depth, and powers of the share
LONG, LONG_POWER = 20, 120  # along a side of more depths, 5% of a grazing wave would return
ROUNDING = 1e-12  # of the diagonal: a smaller entry of a law is a zero
GUIDED, UNGUIDED = 1.5, 4.0  # depths from a free surface or a wall, between which a guide fades

# A guide's peak, by a side's fastest speed over its slowest. Steps leave a gradient exact, and they
# avoid round ratios.
CONTRASTS, GUIDES = (3.2, 3.8, 4.7, 6.9, 9.3), (0.0, 5.0, 10.0, 20.0, 50.0, 100.0)
PLATE = 20.0  # the least, between two walls


def is_solid(comm: MPI.Intracomm, stiffness: list[Patch]) -> bool:
    """Tell whether a law couples the derivatives along different axes, as elasticity does."""
    couples = False
    for patch in stiffness:
        sizes = {entry: np.abs(D).max(initial=0.0) for entry, D in patch.law.items()}
        for (a, b), size in sizes.items():
            axes = {a % (patch.dim + 1), b % (patch.dim + 1)}
            scale = np.sqrt(sizes.get((a, a), 0.0) * sizes.get((b, b), 0.0))
            couples |= len(axes - {patch.dim}) == 2 and bool(size > ROUNDING * scale)
    return bool(comm.allreduce(couples, MPI.LOR))


def guide(comm: MPI.Intracomm, side: Side, squares: Array) -> float:
    """Return the peak for guided waves, from the `squares` of the side's speeds. Collective."""
    fastest = comm.allreduce(squares.max(initial=0.0), MPI.MAX)
    slowest = comm.allreduce(squares[squares > 0].min(initial=np.inf), MPI.MIN)
    is_plate = len({axis for axis, _ in side.walls}) < len(side.walls)
    return max(GUIDES[np.searchsorted(CONTRASTS, np.sqrt(fastest / slowest))], PLATE * is_plate)


def shape(side: Side, guide: float, x: Array) -> Array:
    """Return what a side adds to the other axes' heads at points (3, ...), in c/depth."""
    distance = np.full(x.shape[1:], np.inf)
    for axis, place in side.walls:
        distance = np.minimum(distance, np.abs(x[axis] - place))
    share, guided = side.share(x), np.interp(distance / side.depth, [GUIDED, UNGUIDED], [guide, 0])
    last = LAST_NODES * share ** (LONG_POWER if side.length > LONG * side.depth else LAST_POWER)
    return np.maximum(last, guided * share**GUIDED_POWER)
