"""The modes of a basis as one pass needs them: their exact motion, and their load from b."""

from dataclasses import replace

import numpy as np

from tmu_fem.evolution.coupled.motion import Mixed
from tmu_fem.evolution.interface import Evolution
from tmu_fem.evolution.krylov.ritz import Ritz
from tmu_fem.evolution.system import Extra
from tmu_fem.runtime import parallel
from tmu_fem.runtime.checks import Array
from tmu_fem.volterra.duhamel import Duhamel
from tmu_fem.volterra.forcing import Forcing
from tmu_fem.volterra.panels import POINTS, Panels


class Modes:
    """Each mode is an oscillator, or a mixture of them, and has one further load.

    The oscillators' y is that of `Duhamel`. A *series* (POINTS, modes) is of those further loads.
    """

    def __init__(self, ritz: Ritz, extra: Extra) -> None:
        self.evolution, self._ritz, self.extra = ritz.evolution, ritz, extra
        self._motion = motion = ritz.with_a_load_for_each_mode()
        self._all = motion.oscillators if isinstance(motion, Mixed) else motion
        self._own = len(self._all.forcings) - self.evolution.omega.size  # the system's loads
        forcings, weights = self._all.forcings[: self._own], self._all.weights[: self._own]
        self._linear = replace(self._all, forcings=forcings, weights=weights)
        self.at_start = self._all.initial

    def unforced(self, times: Array, start: Array) -> tuple[Array, Array]:
        """Return the state at the inner `times` without b, and y at the last."""
        y = self._linear.states(times, start)
        z = y[1:-1]
        for forcing, weights in zip(self._linear.forcings, self._linear.weights, strict=True):
            if forcing.weak is not None:
                z += np.outer(forcing.weak(times[1:-1]), weights)
        return self._state(z), y[-1]

    def response(self, times: Array, series: Array) -> tuple[Array, Array]:
        """Return what further loads between the first time and the last add to those two."""
        edges = times[[0, -1]]
        forcings = [Forcing(Panels(edges, unit)) for unit in np.eye(POINTS)[..., None]]
        weights = series @ self._all.weights[self._own :]
        y = Duhamel(self._all.omega, forcings, weights, times[0], self.at_start, self._all.damping)
        z = y.states(times)
        return self._state(z[1:-1]), z[-1]

    def loads(self, times: Array, state: Array, signals: Array) -> tuple[Array, Array] | None:
        """Return −b by time: this rank's free entries, and the products with the modes.

        None says that it is not finite.
        """
        evolution, extra = self.evolution, self.extra
        u = evolution.vectors(state[0], signals[0])
        velocity = evolution.vectors(state[1], signals[1]) if extra.takes_velocity else u
        vectors = -np.array([extra(*row) for row in zip(times, u, velocity, strict=True)])
        vectors = vectors[:, evolution.free]
        if evolution.comm.allreduce(not np.isfinite(vectors).all()):
            return None
        products = evolution.basis.products(vectors.T, evolution.omega.size)
        return vectors, parallel.total(evolution.comm, products).T @ evolution.rotation

    def loads_from(self, fewer: "Modes", loads: Array) -> Array:
        """Turn rows of loads on the modes of a smaller basis into loads on these."""
        products = loads @ fewer._ritz.dual.T
        return products @ self.evolution.rotation[: products.shape[1]]

    def loaded(self, edges: Array, series: Array) -> Evolution:
        """Return the evolution under the further loads (POINTS, windows, modes)."""
        further = [Forcing(Panels(edges, one)) for one in np.moveaxis(series, 2, 0)]
        oscillators = replace(self._all, forcings=[*self._linear.forcings, *further])
        if isinstance(self._motion, Mixed):
            return replace(self.evolution, motion=replace(self._motion, oscillators=oscillators))
        return replace(self.evolution, motion=oscillators)

    def _state(self, z: Array) -> Array:
        z = self._motion.mixed(z) if isinstance(self._motion, Mixed) else z
        return np.array([z.imag / self.evolution.omega, z.real])
