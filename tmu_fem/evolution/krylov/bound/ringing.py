"""Take the ringing of fast modes out of the residual, and bound its error by its size.

A sudden load makes every mode ring. A mode that has not converged soon loses its phase, and its
error then stops growing; but the residual, which cannot know that, would go on adding to it.

The bound holds for any share of any mode's ringing. Samples of the residual only choose it.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import erfc

from tmu_fem.evolution.interface import Evolution, Norm
from tmu_fem.evolution.krylov.bound.events import IMPULSE, JUMP, KINDS, KINK, Events
from tmu_fem.evolution.krylov.bound.residual import IMAG, Residual
from tmu_fem.evolution.sample_times import SampleTimes
from tmu_fem.runtime.checks import Array
from tmu_fem.volterra.duhamel import Duhamel

CUTS = 32  # that are tried, ever further apart from the fastest mode down
WIDTHS = (0.01, 1.0, 2.5, 6.0)  # of a cut, in modes: where they lie densely, a sharp one leaks
MANY = 1000  # events, whose ringing adds up to more than damping lets a resonance reach


class Ringing(NamedTuple):
    """Free motions that start at the `Events`' times."""

    sizes: Array  # (2, times): bounds on each in the two norms, at any later time
    steps: Array  # (times, rows): what the displacement's bound adds to the first term's ∫ρ


def without_ringing(residual: Residual, events: Events, shares: Array, T: float) -> Residual:
    """Return the residual of the motion less the `shares` (kinds, modes) of its ringing."""
    motion, of_signals = residual.oscillators, [residual.of_signals]
    forcings, weights = list(motion.forcings), [motion.weights]
    for kind in KINDS:
        if shares[kind].any():
            loads = _loads(motion, kind) * shares[kind]
            forcings += events.alone(kind, T)
            weights.append(-loads)
            static = loads / motion.omega * (kind == JUMP)  # the Im z about which they ring
            of_signals.append(residual.of_state[..., IMAG] @ static.T)
    motion = replace(motion, forcings=forcings, weights=np.vstack(weights))
    return Residual(motion, residual.of_state, np.concatenate(of_signals, axis=-1))


def ringing_of(residual: Residual, events: Events, shares: Array) -> Ringing:
    """Return what `without_ringing` takes out."""
    motion, omega = residual.oscillators, residual.oscillators.omega
    impulses, jumps, kinks = (_loads(motion, kind) * shares[kind] for kind in KINDS)
    stairs, positions = events.sizes[JUMP], -jumps / omega**2
    kicks, velocities = events.side_by_side(IMPULSE, KINK), np.vstack([impulses, kinks])
    energy = np.hypot(_lengths(stairs, positions * omega), _lengths(kicks, velocities))
    displacement = _lengths(stairs, positions) + _lengths(kicks, velocities / omega)
    steps = kicks @ (velocities / omega @ residual.of_state[0, ..., IMAG].T)
    return Ringing(np.array([energy, displacement]), steps)


def _loads(motion: Duhamel, kind: int) -> Array:
    """Return the weights with which `Events.alone` makes the modes ring as the forcings do."""
    return -motion.weights / motion.omega**2 if kind == KINK else motion.weights


def _lengths(factors: Array, vectors: Array) -> Array:
    """Return those of the rows of a product, without forming it."""
    return np.linalg.norm(factors @ np.linalg.qr(vectors.T, mode="r").T, axis=1)


class Cuts:
    """Chooses how much of the ringing to take out, by a guess of the bound in one `norm`.

    `gain` is the theorem's G. All is collective.
    """

    def __init__(
        self,
        residual: Residual,
        events: Events,
        evolution: Evolution,
        samples: SampleTimes,
        norm: Norm,
        shift: float,
        gain: float,
    ) -> None:
        self._motion, self._events, self._evolution = residual.oscillators, events, evolution
        self._samples, self._T = samples, evolution.span[1]
        self._norm, self._root, self._gain = norm, np.sqrt(shift), gain
        first = Residual(self._motion, residual.of_state[:1], residual.of_signals[:1])
        self._pair = first, first.rate()

    def best(self, state: Array) -> tuple[Array, float]:
        """Return the shares (kinds, modes) and the guess, given the `state` at the samples."""
        omega, times, signals = self._evolution.omega, self._samples.times, self._events.signals
        values = self._by_mode(state).sum(axis=-1)
        values += [part.of_signals[0] @ [f(times) for f in signals] for part in self._pair]
        values[1] += self._pair[0].of_signals[0] @ [f.derivative()(times) for f in signals]

        counts = np.count_nonzero(self._events.sizes.any(axis=2), axis=1)
        kinds = [k for k in KINDS if counts[k] and (counts[k] < MANY or np.isinf(self._gain))]
        tapers = _tapers(omega.size) * (omega * self._T > 1)
        choices = {kind: self._choices(kind, tapers) for kind in kinds}
        chosen, price = dict.fromkeys(kinds, 0), 0.0
        for kind in kinds * min(len(kinds), 2):  # again, since one kind may have hidden another
            parts, prices = choices[kind]
            values, price = values + parts[..., chosen[kind]], price - prices[chosen[kind]]
            chosen[kind] = int(np.argmin(self._guess(values[..., None] - parts) + prices))
            values, price = values - parts[..., chosen[kind]], price + prices[chosen[kind]]
        shares = tapers[[chosen.get(kind, 0) for kind in KINDS]]
        return self._evolution.comm.bcast((shares, float(self._guess(values) + price)))

    def _guess(self, values: Array) -> Array:
        """Take ρ and ρ' (2, rows, samples, ...) to the theorem's bound, but for what ∫ρ adds."""
        (size, rate), weights = np.linalg.norm(values, axis=1), self._samples.weights
        is_energy = self._norm == Norm.ENERGY
        growth = weights @ (np.hypot(self._root * size, rate) if is_energy else size)
        whole = np.sqrt(weights @ size**2) * (np.sqrt(2) if is_energy else 1 / self._root)
        return np.fmin(np.sqrt(self._T / 3) * growth, self._gain * whole)

    def _choices(self, kind: int, tapers: Array) -> tuple[Array, Array]:
        """Return what each taper takes from ρ and ρ' at the samples, and what it costs."""
        motion, events, times = self._motion, self._events, self._samples.times
        loads, forcings = _loads(motion, kind), events.alone(kind, self._T)
        alone = replace(motion, forcings=forcings, weights=loads)
        state = replace(self._evolution, motion=alone).state(times)
        if kind == JUMP:
            state[0] -= np.array([f(times) for f in forcings]).T @ loads / motion.omega**2
        amplitudes = loads / motion.omega ** ((kind == JUMP) + int(self._norm))
        real = events.sizes[kind].any(axis=1)
        sizes, lasting = events.sizes[kind, real], np.diff(events.times[real], append=self._T)
        sums = (_lengths(sizes, amplitudes * taper).cumsum() for taper in tapers)
        return self._by_mode(state) @ tapers.T, 2 * np.sqrt([x**2 @ lasting for x in sums])

    def _by_mode(self, state: Array) -> Array:
        """Return each mode's part (ρ or ρ', rows, samples, modes)."""
        z = np.stack([state[1], state[0] * self._evolution.omega], axis=-1)
        return np.array([np.einsum("rmk,tmk->rtm", part.of_state[0], z) for part in self._pair])


def _tapers(modes: int) -> Array:
    """Return rows that rise from 0 for the slow modes to 1 for the fast ones, after one of 0."""
    cuts = modes - 0.5 - np.unique(np.round(np.geomspace(1, modes, CUTS)))
    above = np.arange(modes) - cuts[:, None]
    return np.vstack([np.zeros(modes), *(erfc(-above / width) / 2 for width in WIDTHS)])
