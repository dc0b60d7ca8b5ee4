"""Split the panels on which Filon's rule would cancel.

Its polynomial is −Σ q⁽ⁿ⁾/λⁿ⁺¹, which dwarfs the solution if q's derivatives grow much faster than
|λ|ⁿ. Sampling leaves no such panel, but a finite element function of high degree may have them.
"""

import numpy as np

from tmu_fem.runtime.checks import TINY
from tmu_fem.volterra import legendre
from tmu_fem.volterra.panels import Panels, merge, subdivide

LEAST_RATE = 2.7  # the least |λ| that takes the rule: the slow root, just past critical damping
LOSS = 1e3  # the factor by which a term of the sum may exceed the function


def tamed(f: Panels) -> Panels:
    """Return the same function, on panels that the kernel integrates to round-off for any λ."""
    size, parts = len(f.series), np.ones(f.edges.size - 1)
    slopes = np.abs(f.series) / max(f.bound(), TINY)
    for n in range(1, size):
        slopes = legendre.differentiation(size) @ slopes
        parts = np.maximum(parts, (slopes.sum(axis=0) / LOSS) ** (1 / n) / LEAST_RATE)
    if parts.max() == 1:
        return f
    edges = merge([subdivide(f.edges, np.ceil(parts).astype(int))])
    return Panels(edges, f.on(edges))
