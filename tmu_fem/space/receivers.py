"""The sparse matrix from a function's dofs to a quantity's values at points."""

import math

import numpy as np
from scipy import sparse

from tmu_fem.runtime import parallel
from tmu_fem.runtime.checks import Array
from tmu_fem.space import fields
from tmu_fem.space.points import Located
from tmu_fem.space.quantities import Quantity


class Receivers:
    """Each rank holds the columns of the dofs that it owns, so no vector needs its ghosts.

    `matrix` × a vector's owned entries is this rank's part of the values, and `total` adds the
    parts up. Making one is collective.
    """

    def __init__(self, located: Located, quantity: Quantity) -> None:
        u, self._count, self._shape = quantity.u, located.count, quantity.expression.ufl_shape
        self._comm, size = u.function_space.mesh.comm, math.prod(self._shape)
        local = located.evaluate.matrix(quantity.expression, u)
        rows = (size * located.index[:, None] + np.arange(size)).ravel()[local.row]
        with parallel.together(self._comm):
            if not (finite := np.isfinite(local.data)).all():
                where = located.x[local.row[finite.argmin()] // size]
                raise ValueError(f"{quantity.name} is NaN or infinite at x = {where.tolist()}")

        owned, block, index_map = fields.owned(u.x).size, u.x.block_size, u.x.index_map
        own = local.col < owned
        ghosts = (block * index_map.ghosts[:, None] + np.arange(block)).ravel()
        shared = rows[~own], ghosts[local.col[~own] - owned], local.data[~own]
        more_rows, columns, more_data = (parallel.gather(self._comm, part) for part in shared)
        columns = columns - block * index_map.local_range[0]
        taken = (columns >= 0) & (columns < owned)

        self._rows, rows = np.unique(np.append(rows[own], more_rows[taken]), return_inverse=True)
        columns = np.append(local.col[own], columns[taken])
        data = np.append(local.data[own], more_data[taken])
        self.matrix = sparse.csr_array((data, (rows, columns)), (self._rows.size, owned))

    def own(self, values: Array) -> Array:
        """Return, of values (points × components, n), the rows that `matrix` has here."""
        return values[self._rows]

    def total(self, parts: Array, shape: fields.Shape) -> Array:
        """Add up the ranks' parts (rows, n), as (points, *shape, *value shape). Collective."""
        size, n = math.prod(self._shape), parts.shape[1]
        values = np.zeros((self._count, n, size))
        values[self._rows // size, :, self._rows % size] = parts
        return parallel.total(self._comm, values).reshape(self._count, *shape, *self._shape)
