"""The paper's operator T_μ and its damped extension, for piecewise polynomials."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tmu_fem.runtime import checks
from tmu_fem.runtime.checks import Array
from tmu_fem.volterra.duhamel import Duhamel
from tmu_fem.volterra.forcing import Forcing
from tmu_fem.volterra.panels import Panels
from tmu_fem.volterra.sampling.roughness import tamed


class Transformed:
    """T_μ w(t) = ∫ₜᵀ [g'(s − t) w'(s) + μ g(s − t) w(s)] ds, with the impulse response g.

    Without damping that is Re ∫ₜᵀ exp(iω(t − s)) (w'(s) + iω w(s)) ds, with ω = √μ.
    Backwards in time this is Duhamel's formula again, so it shares the kernel. A call costs
    O(cells + times): pass all times in one array.
    """

    def __init__(self, w: Panels, omega: float, damping: float) -> None:
        self._omega, self._damping = omega, damping
        self._slope = w.derivative()
        backwards = tamed(w.reflected())
        loads = [Forcing(backwards.derivative()), Forcing(backwards)]  # an oscillator for each
        omegas, dampings, at_rest = np.full(2, omega), np.full(2, damping), np.zeros(2, complex)
        self._backwards = Duhamel(omegas, loads, np.eye(2), backwards.edges[0], at_rest, dampings)

    def __call__(self, t: ArrayLike) -> Any:
        """Return T_μ w(t)."""
        return self.complex(t).real

    def derivative(self, t: ArrayLike) -> Any:
        """Return (T_μ w)'(t); at a node, the limit from the right."""
        z = self.complex(t)
        return self._damping * z.real - self._omega * z.imag - self._slope(self._times(t))

    def complex(self, t: ArrayLike) -> Any:
        """Return the complex operator 𝒯_μ w(t), whose real part is T_μ w(t).

        With or without damping, z = 𝒯_μ w solves z' = iωz + c Re z − (w' + iωw) with z(T) = 0.
        """
        t = self._times(t)
        times, index = np.unique(np.append(self._backwards.t0, -t), return_inverse=True)
        of_slope, of_value = self._backwards.states(times)[index[1:]].T
        y = of_slope + 1j * (self._omega * of_value + self._damping * of_value.imag)
        return -y.conj().reshape(t.shape)[()]

    def _times(self, t: ArrayLike) -> Array:
        return checks.times_within(t, *self._slope.edges[[0, -1]])
