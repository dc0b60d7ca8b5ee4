"""Sample a solution for its waves: how strong each mode rings, for how long, and how finely."""

from typing import NamedTuple

import numpy as np
from dolfinx import fem

from tmu_fem.evolution.system import System
from tmu_fem.results.windows import Window, Windows
from tmu_fem.runtime.checks import Array
from tmu_fem.space.top_degree import squared_errors

TIMES = 32  # in each window
BANDS = 8  # of frequency: the modes in one are looked at as one field
FAINT = 1e-4  # of the waves: the slowest and the fastest so much do not stretch the bands
SLOWEST = 0.1  # radians in the whole run: a slower mode is as good as rigid
PROBES = 4  # velocities that tell the rate of a damping matrix
DETUNED = 2  # a tone whose square is this factor from a mode's ω² does not make it ring

_RANDOM = np.random.default_rng(0)
_PLACES = (np.arange(TIMES) + _RANDOM.random(TIMES)) / TIMES  # uneven, against aliasing
_MIXES = _RANDOM.normal(size=(PROBES, TIMES))


class Spectrum(NamedTuple):
    """One entry for each mode of each window. The integrals are of its amplitude y."""

    omega: Array
    squares: Array  # ∫ y² dt
    moving: Array  # the part of that which is not static
    ringing: Array  # the part that oscillates at about ω
    age: Array  # the typical time for which it has done so
    misfit: Array  # the square of the relative error in energy of its shape; 0 if it is rigid


def spectrum(V: fem.FunctionSpace, system: System, windows: Windows) -> Spectrum:
    """Return the spectrum of a solution in a Lagrange space. Collective."""
    parts, earlier = [Spectrum(*np.empty((len(Spectrum._fields), 0)))], 0.0
    for window in windows.all:
        samples, omega = _Samples(window), window.evolution.omega
        if not (action := samples.kinetic.sum()):
            continue
        squares = samples.integral(samples.y**2)
        moving = np.minimum(squares, samples.kinetic / omega**2)
        # A phase error grows linearly, so its root mean square is 1/√3 of the last.
        age = samples.duration() * (earlier / action + 3**-0.5)
        age /= np.hypot(1.0, age * _decay_rates(system, samples))
        misfits = _misfits(V, system, samples, moving)
        parts.append(Spectrum(omega, squares, moving, samples.ringing(), age, misfits))
        earlier += action
    return Spectrum(*np.hstack(parts))


class _Samples:
    """The modes' amplitudes at a few times, which lie densely where the time mesh is fine.

    They are relative to the static response to the drivers. The evolution's own also hold what
    cancels a driver's lift, which is steep and as large as the driver, but is no wave.
    """

    def __init__(self, window: Window) -> None:
        self.evolution, nodes = window.evolution, window.amplitudes.nodes
        places = np.linspace(0, 1, nodes.size)
        self.times = np.interp(_PLACES, places, nodes)
        self.weights = np.diff(np.interp(np.linspace(0, 1, TIMES + 1), places, nodes))

        # The step spans whole cells at degree 1, where ÿ is all in the nodes.
        degree = len(window.amplitudes.series) - 1
        step = np.diff(nodes)[(_PLACES * (nodes.size - 1)).astype(int)] / degree**2
        before, after = np.clip([self.times - step, self.times + step], nodes[0], nodes[-1])
        times = np.concatenate([self.times, before, after])
        state, signals = window.amplitudes(times), self.evolution.lifts.at(times)
        self.velocity = state[1, :TIMES], signals[1, :TIMES]  # the factors of modes and lifts
        y, rates = state + signals[..., 1:] @ self.evolution.static_shares()[1:]  # u0 is the first
        self.y, self.rate = y[:TIMES], rates[:TIMES]
        self.acceleration = (rates[-TIMES:] - rates[TIMES:-TIMES]) / (after - before)[:, None]
        self.kinetic = self.integral(self.rate**2)
        self.mixes = _MIXES * np.sqrt(self.weights)  # of times: their squares estimate integrals

    def integral(self, values: Array) -> Array:
        return self.weights @ values

    def duration(self) -> Array:
        """Return for how long each mode moves at its full strength."""
        peak = np.maximum((self.rate**2).max(axis=0), 1e-300)
        return np.minimum(2 * self.kinetic / peak, self.weights.sum())

    def ringing(self) -> Array:
        """Return the least ∫ (y − a (y + ÿ/ω²))² dt over a range of a.

        Any a leaves a free oscillation as it is, and some a removes a detuned tone or an offset.
        """
        forced = self.y + self.acceleration / self.evolution.omega**2
        best = self.integral(self.y * forced) / np.maximum(self.integral(forced**2), 1e-300)
        a = np.clip(best, 1 / (1 - DETUNED), 1 / (1 - 1 / DETUNED))
        return self.integral((self.y - a * forced) ** 2)


def _decay_rates(system: System, samples: _Samples) -> Array:
    """Return the rates at which the modes' waves lose their energy, and so are replaced."""
    evolution, matrices, damping = samples.evolution, system.matrices, system.damping
    modal = damping.of_modes(evolution.omega)
    rates = np.zeros(evolution.omega.size) if modal is None else modal
    if damping.is_modal:
        return rates
    velocities = evolution.vectors(*(samples.mixes @ factors for factors in samples.velocity))
    lost = sum(matrices.dot(v, damping.drag(v)) for v in velocities)
    held = sum(matrices.dot(v, matrices.full_M @ v) for v in velocities)
    return rates + lost / max(held, 1e-300)


def _misfits(V: fem.FunctionSpace, system: System, samples: _Samples, moving: Array) -> Array:
    """Measure the misfit of each band, and spread it over its modes as ω^(2 × degree)."""
    evolution, matrices = samples.evolution, system.matrices
    is_wave = evolution.omega * system.T > SLOWEST
    moving, kinetic = moving * is_wave, samples.kinetic * is_wave
    if not moving.any():
        return np.zeros(is_wave.size)
    low, high = _range(evolution.omega, moving / moving.sum() + kinetic / kinetic.sum())
    omega = np.clip(evolution.omega, low, high)
    edges = np.exp(np.linspace(np.log(low), np.log(high), BANDS + 1)[1:-1])
    used, band = np.unique(np.searchsorted(edges, omega), return_inverse=True)

    # The signs of one velocity keep the modes together where the solution is. Its sizes are luck.
    mix = np.copysign(np.sqrt(kinetic), samples.mixes[0] @ samples.rate)
    amplitudes = np.where(band == np.arange(used.size)[:, None], mix, 0.0)
    amplitudes /= np.maximum(np.linalg.norm(amplitudes, axis=1, keepdims=True), 1e-300)
    waves = evolution.vectors(amplitudes, np.zeros((used.size, len(evolution.lifts.signals))))
    mu = np.maximum(amplitudes**2 @ omega**2, low**2)
    misfits = squared_errors(V, waves, mu, matrices.full_K.diagonal(), matrices.full_M.diagonal())

    growth = (omega / high) ** (2 * V.ufl_element().degree)
    factors = misfits / np.maximum(amplitudes**2 @ growth, 1e-300)
    return is_wave * np.minimum(factors[band] * growth, 1.0)


def _range(omega: Array, strength: Array) -> Array:
    """Return the least and the greatest frequency that matter."""
    order = np.argsort(omega)
    below = np.cumsum(strength[order]) / strength.sum()
    return omega[order[np.searchsorted(below, [FAINT, 1 - FAINT])]]
