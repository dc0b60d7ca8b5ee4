"""Free dropped meshes in time.

`ufl.replace` and `Function.interpolate` leave reference cycles that hold their mesh. Python
collects old cycles by the number of objects, which says nothing of a mesh's memory or of its MPI
communicators. In a sweep those would run out first.
"""

import gc

from dolfinx import fem

SOLVES = 20  # between collections; a solve may leave about 20 of MPICH's 2,000 communicators
_UNKNOWNS = 200_000  # on earlier meshes; beside solves of that size a collection costs little


class _Collector:
    def __init__(self) -> None:
        self._solves = 0
        self._unknowns: dict[int, int] = {}  # of each mesh since the last collection

    def __call__(self, V: fem.FunctionSpace) -> None:
        """Note a solve in V, and collect if earlier ones may have left much."""
        mesh = V.mesh.ufl_domain().ufl_id()
        self._unknowns.pop(mesh, None)
        if self._solves >= SOLVES or sum(self._unknowns.values()) >= _UNKNOWNS:
            gc.collect()
            self._solves, self._unknowns = 0, {}
        self._solves += 1
        self._unknowns[mesh] = V.dofmap.index_map.size_global * V.dofmap.index_map_bs


collect_if_due = _Collector()
