"""The share of a wave's norm that is motion: what is left without its static state and drift."""

import math

import numpy as np

from tmu_fem.ode.mesh import Layout
from tmu_fem.runtime import parallel
from tmu_fem.runtime.checks import Array
from tmu_fem.spacetime import meshes
from tmu_fem.spacetime.cylinder.conditions import exterior_facets, facet_corners
from tmu_fem.spacetime.cylinder.domain import Cylinder
from tmu_fem.spacetime.forms import Propagator, propagated

# Places and times, by the dimension of Ω. The share only scales the tolerance, so a digit does.
_SAMPLES = {1: (256, 48), 2: (1024, 24)}
_AT_REST = 1e-10  # of the norm: what differentiating sampled data leaves of a static state
_ALL = 0.98  # of the norm: the samples cannot tell more from all of it
_STEPS = np.array([0.7548776662, 0.5698402910, 0.6180339887])  # multiples of these fall evenly


def motion_share(cylinder: Cylinder, propagator: Propagator) -> float:
    """Return the motion's energy norm over the whole one, or 1 for a body at rest. Collective.

    The propagator is sampled on lines in time, since no mesh shows a small motion at first.
    """
    comm, dim, medium = cylinder.comm, cylinder.dim, cylinder.medium
    places, times = _SAMPLES[dim]
    x, sizes = _places(cylinder, _spread(places)[:, :2]), np.full(places, cylinder.area / places)
    if medium.side.pairs:
        edge, lengths = _boundary_places(cylinder, places)
        x, sizes = np.vstack([x, edge]), np.append(sizes, lengths)
    own = parallel.share(len(x), comm)
    # Uneven steps, lest they all meet a periodic motion in one phase.
    jitter = (_spread(len(x))[own, 2:] + _STEPS[0] * np.arange(times) ** 2) % 1
    t = (np.arange(times) + jitter) * (cylinder.problem.T / times)
    states = propagated(propagator, np.repeat(x[own], times, axis=0), t.ravel(), cylinder)
    states = parallel.gather(comm, states).reshape(len(x), times, -1, medium.width)
    if not (peak := np.abs(states).max()):
        return 1.0

    whole = states / peak
    motion = whole - whole.mean(axis=1, keepdims=True)
    motion[..., dim] = whole[..., dim] - _drift(cylinder, x, whole[..., dim].mean(axis=1))[:, None]
    both, squares = np.reshape([whole, motion], (2, len(x), times, -1)), np.zeros(2)
    for energy, part in ((medium.inside, slice(places)), (medium.side, slice(places, None))):
        if energy.pairs:
            weights = energy.at(x[part][parallel.share(len(x[part]), comm)])
            weights = parallel.gather(comm, weights) * sizes[part, None]
            squares += energy.square(weights[:, None], both[:, part]).sum(axis=(1, 2))
    share = math.sqrt(abs(squares[1] / squares[0])) if squares[0] else 1.0
    return share if _AT_REST < share < _ALL else 1.0


def _spread(count: int) -> Array:
    return (0.5 + np.outer(np.arange(count), _STEPS)) % 1


def _drift(cylinder: Cylinder, x: Array, velocities: Array) -> Array:
    """Return the rigid part of velocities (places, components). What is held cannot drift."""
    count, boundary = velocities.shape[1], cylinder.boundary
    fixed = (boundary.constrained & ~boundary.moving).reshape(-1, count)
    held = parallel.total(cylinder.comm, fixed.sum(axis=0)) > 0
    drift = np.where(held, 0.0, velocities.mean(axis=0)) + np.zeros(velocities.shape)
    if count == cylinder.dim == 2 and not held.any():
        turn = (x - x.mean(axis=0))[:, ::-1] * [-1, 1]
        drift += turn * np.vdot(turn, velocities - drift) / np.vdot(turn, turn)
    return drift


def _boundary_places(cylinder: Cylinder, most: int) -> tuple[Array, Array]:
    """Return the middles of facets of Ω's boundary, and the measure that each stands for."""
    mesh, dim = cylinder.problem.V.mesh, cylinder.dim
    corners = parallel.gather(cylinder.comm, facet_corners(mesh, exterior_facets(mesh))[..., :dim])
    x = corners.mean(axis=1)
    sizes = np.linalg.norm(corners[:, 1] - corners[:, 0], axis=1) if dim == 2 else np.ones(len(x))
    step = math.ceil(len(x) / most)
    some = np.lexsort(x.T)[::step]  # whatever the partition
    return x[some], step * sizes[some]


def _places(cylinder: Cylinder, pairs: Array) -> Array:
    """Spread points evenly over Ω, whatever its partition, given as many pairs in (0, 1)²."""
    mesh, quantiles = cylinder.problem.V.mesh, (np.arange(len(pairs)) + 0.5) / len(pairs)
    if cylinder.dim == 1:
        a, b = Layout.of(mesh).nodes[[0, -1]]
        return (a + (b - a) * quantiles)[:, None]
    x, triangles = meshes.triangles_of(mesh)
    sides = x[triangles[:, 1:]] - x[triangles[:, :1]]
    areas = np.abs(np.linalg.det(sides)).cumsum()
    k = np.searchsorted(areas, quantiles * areas[-1])
    inside = np.where(pairs.sum(axis=1, keepdims=True) > 1, 1 - pairs, pairs)
    return x[triangles[k, 0]] + np.einsum("ns,nsd->nd", inside, sides[k])
