"""Turn ÿ + Dẏ + ω²y = f, with a full matrix D, into oscillators that move independently.

The state (max(ω, 1/T) y, ẏ) has a generator G. Each eigenvalue λ gives an equation w' = λw + f,
which is that of the oscillator with the frequency |λ| and the damping −2 Re λ; or, if λ is real,
with no spring and the damping −λ. They are found from (s − G)⁻¹, whose rounding spares slow modes.

G has no basis of eigenvectors at critical damping, with an undamped rigid mode, or with an end that
reflects nothing. So it is *nudged*: D shrinks by a share η, and each ω² grows by η/T². That changes
the motion by about η, and bounds the eigenvalues' condition numbers by about 1/η.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from tmu_fem.runtime.checks import EPS, Array

ROUNDING = 8 * EPS  # of an oscillator's motion, before the mixing amplifies it
MOST_NUDGE = 4e-8  # √ROUNDING: a larger one would cost more than it can save
NUDGE_SHARE = 0.1  # of a negligible error: the nudge that is tried first
NUDGE_STEP = 100  # from one try to the next
LEAST_NUDGE = 30 * EPS  # of sT: with less, rounding could make a rigid mode grow


class Decoupled(NamedTuple):
    """Oscillators, whose z = u' + iωu are mixed into the modes' ẏ and max(ω, 1/T) y."""

    omega: Array
    damping: Array
    weights: Array  # (loads, oscillators)
    mix: Array  # (oscillators, Re z or Im z, modes, velocity or displacement)
    condition: Array  # of each oscillator's eigenvalue
    nudge: float

    @property
    def loss(self) -> float:
        """The relative error that the nudge and the conditioning may cost."""
        return self.nudge + ROUNDING * self.condition.max(initial=0.0)


def decouple(
    omega: Array, D: Array, weights: Array, T: float, s: float, negligible: float
) -> Decoupled:
    """Return the oscillators, with the nudge that loses least or a `negligible` error.

    `weights` are the loads' factors (loads, modes), and `s` is a frequency that matters.
    """
    nudge = max(min(NUDGE_SHARE * negligible, MOST_NUDGE), LEAST_NUDGE * s * T)
    best = _nudged(omega, D, weights, T, s, nudge)
    while best.loss > max(negligible, 3 * nudge) and 3 * nudge < MOST_NUDGE:
        nudge = min(NUDGE_STEP * nudge, MOST_NUDGE)
        best = min(best, _nudged(omega, D, weights, T, s, nudge), key=lambda one: one.loss)
    return best


def _nudged(omega: Array, D: Array, weights: Array, T: float, s: float, nudge: float) -> Decoupled:
    squares, scale = omega**2 + nudge / T**2, np.maximum(omega, 1 / T)
    values, vectors = linalg.eig(_resolvent(squares, (1 - nudge) * D, scale, s), overwrite_a=True)

    # In real terms: a pair of eigenvectors is replaced by the real and imaginary part of one.
    pairs, reals = np.flatnonzero(values.imag > 0), np.flatnonzero(values.imag == 0)
    a, b, single = vectors[:, pairs].real, vectors[:, pairs].imag, vectors[:, reals].real
    inverse = np.linalg.inv(np.hstack([a, b, single]))
    of_a, of_b, of_single = np.split(inverse, [pairs.size, 2 * pairs.size])
    left = np.vstack([of_a - 1j * of_b, of_single])  # the state is Re Σ right × w
    right = np.hstack([a + 1j * b, single]).T
    values = values[np.append(pairs, reals)]
    rates = s - 1 / np.where(values == 0, EPS**2 / s, values)
    rates = -np.abs(rates.real) + 1j * rates.imag  # only rounding can make one grow
    oscillates = np.arange(rates.size) < pairs.size
    condition = np.linalg.norm(left, axis=1) / (1 + oscillates)

    # An oscillator has real loads. Turn w so that one load is; the others need a second one.
    loads, each = weights @ left[:, : omega.size].T, np.arange(rates.size)
    largest = np.abs(loads).argmax(axis=0)
    turn = np.where(oscillates, np.exp(1j * np.angle(loads[largest, each])), 1.0)
    loads /= turn
    loads.imag[largest, each] = 0.0
    second = np.flatnonzero(loads.imag.any(axis=0))
    k = np.append(each, second)
    right = right[k] * np.append(turn, 1j * turn[second])[:, None]

    # With u the oscillator, w = u' − conj(λ) u.
    of_imag = np.where(oscillates, -np.exp(-1j * np.angle(rates)), 0.0)[k]
    mix = np.stack([right.real, (right * of_imag[:, None]).real], axis=1)
    return Decoupled(
        omega=np.where(oscillates, np.abs(rates), 0.0)[k],
        damping=-(rates.real * (1 + oscillates))[k],
        weights=np.hstack([loads.real, loads.imag[:, second]]),
        mix=np.ascontiguousarray(mix.reshape(k.size, 2, 2, omega.size).swapaxes(2, 3)),
        condition=condition[k],
        nudge=nudge,
    )


def _resolvent(squares: Array, D: Array, scale: Array, s: float) -> Array:
    """Return (s − G)⁻¹ for the state (ẏ, scale × y)."""
    pencil = s * D + np.diag(s**2 + squares)
    roots = np.outer(*2 * [np.abs(pencil.diagonal()) ** -0.5])
    S = roots * np.linalg.inv(roots * pencil)
    spring = S * (squares / scale)
    rest = np.eye(scale.size) - scale[:, None] * spring
    return np.block([[s * S, -spring], [scale[:, None] * S, rest / s]])
