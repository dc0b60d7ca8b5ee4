"""The share of a wave's norm that is motion: what is left without its static state and drift."""

import numpy as np

from tmu_fem.ode.mesh import Layout
from tmu_fem.runtime import parallel
from tmu_fem.runtime.checks import Array
from tmu_fem.spacetime import meshes
from tmu_fem.spacetime.domain import Cylinder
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
    comm, dim = cylinder.comm, cylinder.dim
    places, times = _SAMPLES[dim]
    spread = (0.5 + np.outer(np.arange(places), _STEPS)) % 1
    own = parallel.share(places, comm)
    x = _places(cylinder, spread[:, :2])[own]
    # Uneven steps, lest they all meet a periodic motion in one phase.
    jitter = (spread[own, 2:] + _STEPS[0] * np.arange(times) ** 2) % 1
    t = (np.arange(times) + jitter) * (cylinder.problem.T / times)
    values = propagated(propagator, np.repeat(x, times, axis=0), t.ravel(), comm)
    values = values.reshape(len(x), times, dim + 1)
    values[..., :dim] *= cylinder.speeds(x)[:, None, None]
    values = parallel.gather(comm, values)
    if not (peak := np.abs(values).max()):
        return 1.0

    values /= peak
    whole = np.linalg.norm(values)
    values[..., :dim] -= values[..., :dim].mean(axis=1, keepdims=True)
    fixed = cylinder.boundary.constrained & ~cylinder.boundary.moving
    if not comm.allreduce(int(fixed.any())):  # a body that is held cannot drift
        values[..., dim] -= values[..., dim].mean()
    share = float(np.linalg.norm(values) / whole)
    return share if _AT_REST < share < _ALL else 1.0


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
