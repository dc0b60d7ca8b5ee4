"""Where a medium jumps between the cells of V, and whether a space-time mesh follows that.

The solution has a kink there. A cell across it converges slowly, and its rule can miss a layer.
"""

from typing import NamedTuple

import numpy as np
from dolfinx.mesh import Mesh

from tmu_fem.runtime import checks, parallel
from tmu_fem.runtime.checks import Array
from tmu_fem.space.material_law import facet_depths
from tmu_fem.space.points import Locator
from tmu_fem.spacetime.cylinder.medium import Medium

_STEP = 1e-5  # of the way from a facet to its cell's middle: just inside it
_FURTHER = 10  # times that; a smooth law changes so much more there, and a jump does not
_JUMP = 0.01  # of a modulus: a smaller step makes no kink that matters
_CHANGE = 0.5  # of a modulus: by so much it may vary smoothly in a first cell
_TIMES = (0.5 + 0.6180339887 * np.arange(16)) % 1  # of T, at which an interface is looked up
_ON_FACET = 1e-6  # in reference coordinates


def interfaces(medium: Medium) -> Array:
    """Return the middles (n, dim) of this rank's facets across which it jumps. Collective."""
    if medium.inside.uniform is not None:
        return np.empty((0, medium.dim))
    x, outer = medium.facets()
    x, step = x[~outer], _STEP * (medium.midpoints[:, None] - x)[~outer]
    near, far = (
        _contrast(medium, medium.inside.at(x + length * step), medium.inside.at(x - length * step))
        for length in (1, _FURTHER)
    )
    return x[((near.relative > _JUMP) & (near.absolute > far.absolute / 2)).any(axis=1)]


def breaks(medium: Medium, nodes: Array, width: float) -> Array:
    """Return a line's ends, and those of V's `nodes` that cells so wide must keep. Collective."""
    keep = np.zeros(nodes.size, bool)
    keep[[0, -1]] = True
    if medium.inside.uniform is None:
        middles = (nodes[1:] + nodes[:-1]) / 2
        keep[np.searchsorted(middles, parallel.gather(medium.comm, interfaces(medium)))] = True
        own = middles[parallel.share(middles.size, medium.comm), None]
        weights = parallel.gather(medium.comm, medium.inside.at(own))
        changes = _contrast(medium, weights[1:], weights[:-1]).relative.max(axis=1)
        changes[changes * width < _CHANGE * np.diff(middles)] = 0.0
        keep[1:-1] |= np.diff(changes.cumsum() // _CHANGE, prepend=0) > 0
    return nodes[keep]


def warn_if_cut(medium: Medium, mesh: Mesh, T: float) -> None:
    """Warn if an interface runs through cells of a space-time mesh. Collective."""
    x = interfaces(medium)
    if not mesh.comm.allreduce(len(x)):
        return
    points = np.column_stack([np.repeat(x, _TIMES.size, axis=0), np.tile(T * _TIMES, len(x))])
    located, _ = Locator(mesh).any_rank(points, "an interface of the medium")
    depths = facet_depths(mesh.basix_cell(), located.reference).min(axis=1)
    cut = parallel.gather(mesh.comm, located.x[depths > _ON_FACET, : medium.dim])
    if len(cut):
        where = ", ".join(f"{c:.6g}" for c in cut[np.lexsort(cut.T)[0]])
        checks.warn(
            f"the medium jumps at x = ({where}), inside cells of the space-time mesh: convergence "
            "is slow there, and both u_h and its error can miss a thin layer; put facets on the "
            "interface, as solve_spacetime does if it gets no mesh"
        )


class _Contrast(NamedTuple):
    absolute: Array
    relative: Array  # to the moduli of the two entries of the state that a weight joins


def _contrast(medium: Medium, one: Array, other: Array) -> _Contrast:
    """Return the differences between two arrays of weights."""
    moduli = medium.inside.diagonal(np.maximum(np.abs(one), np.abs(other)), medium.size)
    scales = np.sqrt(moduli)[:, medium.inside.pairs].prod(axis=2)
    steps = np.abs(one - other)
    return _Contrast(steps, steps / np.maximum(np.maximum(scales, steps), checks.TINY))
