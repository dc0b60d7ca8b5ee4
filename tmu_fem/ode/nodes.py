"""From users' arguments to the nodes of a time mesh, within the size limits."""

from typing import Any

import numpy as np

from tmu_fem.runtime import checks
from tmu_fem.runtime.checks import Array

MAX_DEGREE = 20
MAX_CELLS = 20_000_000
MAX_ENTRIES = 200_000_000  # cells × (degree + 1)², which is the size of the matrix


def cell_limit(degree: int) -> int:
    """Return the largest number of cells that is accepted."""
    return min(MAX_CELLS, MAX_ENTRIES // (degree + 1) ** 2)


def time_nodes(t0: Any, T: Any, cells: Any, nodes: Any, degree: int) -> Array:
    """Return `nodes`, checked against t0 and T where given, or else `cells` uniform cells."""
    if nodes is None:
        if T is None:
            raise ValueError("give the final time T, or the nodes")
        t0, T = checks.real("t0", t0), checks.real("T", T)
        if t0 >= T:
            raise ValueError(f"T must be greater than t0, got t0 = {t0} and T = {T}")
        checks.real("T - t0", T - t0)
        nodes = np.linspace(t0, T, checks.count("cells", cells, cell_limit(degree)) + 1)
        if (nodes[1:] <= nodes[:-1]).any():
            raise ValueError(f"double precision cannot divide [{t0}, {T}] into {cells} cells")
        return nodes

    if cells is not None:
        raise ValueError("give cells or nodes, not both")
    if hasattr(nodes, "__len__") and np.ndim(nodes[:1] if isinstance(nodes, range) else nodes):
        checks.count("the number of cells", max(len(nodes) - 1, 1), cell_limit(degree))
    nodes = checks.increasing("nodes", nodes)
    slack = 1e-12 * (nodes[-1] - nodes[0])
    for name, given, end in (("t0", t0, 0), ("T", T, -1)):
        if given is not None:
            if abs(checks.real(name, given) - nodes[end]) > slack:
                raise ValueError(f"{name} = {given}, but the nodes have {name} = {nodes[end]}")
            nodes[end] = given
    return checks.increasing("nodes", nodes)
