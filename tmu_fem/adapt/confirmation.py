"""Whether an estimate is worth measuring anew on a finer mesh, and on which.

It is where one degree more gains little, as at a corner. It also is wherever that is cheap: on a
few cells, a wave may happen to have nothing of the next degree.
"""

import math

from dolfinx import fem
from dolfinx.mesh import MeshTags

from tmu_fem.adapt.estimate import SpatialError
from tmu_fem.adapt.marking import Plan, can_refine, cell_count, refined
from tmu_fem.space.elements import unknowns
from tmu_fem.space.refinement.splitting import BOXES
from tmu_fem.space.refinement.tagged_mesh import Descendant

DOUBTFUL = 1.1  # times the distance: an estimate that rests on a guess
MEASURED = 0.1  # of the error: what the finer mesh may leave of that guess
MORE_CELLS, SPARE_CELLS = 2.0, 100  # it has at most so many times the cells, plus so many
CHEAP, FEW_MODES = 4e5, 50  # unknowns × modes, counted as at least so many: always worth it
LARGEST = {1: 600_000, 2: 600_000, 3: 200_000}  # unknowns, beyond which the guess has to do
MOST_MODES = 300  # likewise, since the modes of rough data multiply with the unknowns


def finer_mesh(
    W: fem.FunctionSpace,
    tags: tuple[MeshTags, ...],
    error: SpatialError,
    modes: int,
    matters: bool,
) -> Descendant | None:
    """Return a finer mesh for the richer space W, if any. Collective.

    `matters` says that a guess in the `error` could mislead.
    """
    mesh, dim, size = W.mesh, W.mesh.topology.dim, unknowns(W)
    is_cheap = 2**dim * size * max(modes, FEW_MODES) <= CHEAP
    in_doubt = matters and error.guess > DOUBTFUL * error.distance
    growth = 2**dim if is_cheap or mesh.topology.cell_name() in BOXES else MORE_CELLS
    is_affordable = can_refine(mesh) and modes <= MOST_MODES and growth * size <= LARGEST[dim]
    if not (is_affordable and (is_cheap or in_doubt)):
        return None
    if not in_doubt:
        return refined(mesh, tags, None, math.inf)
    cells = (growth + is_cheap) * cell_count(mesh) + SPARE_CELLS
    plan = Plan(mesh, 1, error._replace(squares=error.guessed, built_up=0.0))
    forecast = plan.forecast(MEASURED * error.guess, cells, least=dim * is_cheap)
    finer = refined(mesh, tags, forecast.depths, cells)
    return finer if size * cell_count(finer.mesh) <= LARGEST[dim] * cell_count(mesh) else None
