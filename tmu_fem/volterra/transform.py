"""The paper's operator T_μ, for piecewise polynomials."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tmu_fem import checks
from tmu_fem.checks import Array
from tmu_fem.volterra.duhamel import Duhamel
from tmu_fem.volterra.forcing import Forcing
from tmu_fem.volterra.panels import Panels


class Transformed:
    """T_μ w(t) = Re ∫ₜᵀ exp(iω(t − s)) (w'(s) + iω w(s)) ds, with ω = √μ.

    Backwards in time this is Duhamel's formula again, so it shares the kernel. A call costs
    O(cells + times): pass all times in one array.
    """

    def __init__(self, w: Panels, omega: float) -> None:
        self._omega = omega
        self._slope = w.derivative()
        backwards = w.reflected()
        forcing = Forcing(regular=backwards.derivative(), weak=backwards)
        self._backwards = Duhamel.single(omega, forcing, backwards.edges[0])

    def __call__(self, t: ArrayLike) -> Any:
        """Return T_μ w(t)."""
        return self.complex(t).real

    def derivative(self, t: ArrayLike) -> Any:
        """Return (T_μ w)'(t); at a node, the limit from the right."""
        return -self._omega * self.complex(t).imag - self._slope(self._times(t))

    def complex(self, t: ArrayLike) -> Any:
        """Return the complex operator 𝒯_μ w(t), whose real part is T_μ w(t)."""
        t = self._times(t)
        times, index = np.unique(np.append(self._backwards.t0, -t), return_inverse=True)
        y = self._backwards.states(times)[index[1:], 0]
        return -y.conj().reshape(t.shape)[()]

    def _times(self, t: ArrayLike) -> Array:
        return checks.times_within(t, *self._slope.edges[[0, -1]])
