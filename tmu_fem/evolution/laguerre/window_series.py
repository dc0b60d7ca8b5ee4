"""The Laguerre series of one window: march until a tapered sum is good enough, then compress it.

Two sums differ by the frequencies between their bands. A band narrows as time goes on, so every
higher frequency has passed between them at some earlier time. Adding up what passed gives what the
shorter sum has lost, however far above its band that lies. All norms come from a `Sketch`.
"""

from typing import NamedTuple

import numpy as np

from tmu_fem.algebra.basis import BLOCK, Basis
from tmu_fem.evolution.interface import Norm
from tmu_fem.evolution.laguerre import sketch
from tmu_fem.evolution.laguerre.functions import POINTS, Kernel
from tmu_fem.evolution.laguerre.march import Equation, March, Memory, State
from tmu_fem.evolution.laguerre.signals import Expansion
from tmu_fem.evolution.polynomial import on_fewer_panels
from tmu_fem.runtime.checks import Array

RANK_PER_RADIAN, SPARE_RANK = 1 / 2, 30  # the first guess of a rank: 1/π a radian, with room
ROUNDING = 1e-14  # of the largest singular value
MOST_BUILD_UP = 6  # times the response seen: beside a trapped mode, up to 7 was measured
JOINING = 0.1  # of the error of compression: what longer panels in time may add
CROWDED = 0.75  # of the random directions: a rank above this may be cut short by them


class Quality(NamedTuple):
    """How good a sum is, by `Norm`."""

    error: Array  # over the window
    final: Array  # at its end, as the root of the integrand
    size: Array  # about the norm of w over the window


class Loudness(NamedTuple):
    """What the signals amount to."""

    sizes: Array  # of the load that each stands for
    square: float  # of them all, over an average stretch of the window's length
    faint: float  # a share of their size that is too small to tell anything


class Compressed(NamedTuple):
    """A sum as few vectors × polynomials in time."""

    vectors: Array
    edges: Array  # of the panels, from the window's start
    values: Array  # (vectors, panels, points)
    error: Array  # that compression made, by `Norm`
    is_cramped: bool  # whether it took all the room that it had


class WindowSeries:
    """The coefficients of w on one window. All is collective."""

    def __init__(
        self,
        equation: Equation,
        kernel: Kernel,
        start: State,
        signals: Expansion,
        loudness: Loudness,
        sketcher: sketch.Sketch,
    ) -> None:
        self._equation, self._kernel, self._start = equation, kernel, start
        self._signals, self._loudness, self._sketcher = signals, loudness, sketcher
        self._march = March(equation, start, signals.kicks[: len(equation.loads)])
        w, force = self._march.start()
        self._vectors = Basis(w.size)  # w at the start, and then the coefficients of ẇ
        self._vectors.append(w)
        self._sketches = sketcher.total([sketcher.local(w, force)])

    @property
    def terms(self) -> int:
        return self._vectors.size - 1

    def extend(self, count: int) -> None:
        """March on to `count` terms."""
        equation, parts = self._equation, []
        for first in range(self.terms, count, BLOCK):
            rows = self._signals.coefficients[first : min(first + BLOCK, count)]
            of_loads, speeds = np.split(rows, [len(equation.loads)], axis=1)
            for load, speed in zip(of_loads @ equation.loads, speeds, strict=True):
                rate, force = self._march.step(load, speed)
                self._vectors.append(rate)
                parts.append(self._sketcher.local(rate, force))
        self._sketches = np.concatenate([self._sketches, self._sketcher.total(parts)], axis=2)

    def quality(self, count: int) -> Quality:
        """Judge the sum of `count` terms by that of all so far."""
        kernel, probes = self._kernel, self._kernel.probes
        longer = kernel.taper(self.terms)
        change = longer - np.pad(kernel.taper(count), (0, self.terms - count))
        used = np.flatnonzero(np.append(0.0, change))
        factors = kernel.factors(probes.values, change)[:, used]
        differences = sketch.squares(self._sketches[..., used], *factors)

        # Twice the kinetic energy stands for the whole, since it knows nothing of a static offset.
        values, rates = self._sketches[0] @ kernel.factors(probes.values, longer)
        size = np.array([2 * rates**2, values**2]).sum(axis=1) @ probes.weights
        if not np.isfinite(differences.sum() + size.sum()):
            raise ValueError("the energy overflows or underflows; rescale the problem")

        passing = change**2 @ (1 / np.arange(1, self.terms + 1))  # what a lone frequency adds up to
        lost = np.cumsum(differences * probes.weights / probes.times, axis=1) / passing
        errors = np.maximum(lost, differences)
        driven = self._driven_error(count, change, differences @ probes.weights, size)
        error = np.maximum(errors @ probes.weights, driven)
        final = np.maximum(errors[:, -1], driven / kernel.length)
        final[Norm.DISPLACEMENT] += self._swing(self._sketches[..., used] @ factors[1, :, -1])
        return Quality(np.sqrt(error), np.sqrt(final), np.sqrt(size))

    def end(self, count: int) -> State:
        """Return the state at the window's end, from the sum of `count` terms."""
        equation, kernel = self._equation, self._kernel
        weights = kernel.factors(kernel.probes.values[:, -1:], kernel.taper(count))[..., 0]
        speeds = self._signals.coefficients[:count, len(equation.loads) :]
        drivers = np.vstack([self._start.moved, speeds])
        x, velocity = state = weights @ drivers @ equation.lifts
        state[:, equation.free] += self._vectors.combine(weights)
        return State(x, velocity, weights[0] @ drivers, self._memory(weights[1, 1:], speeds))

    def compressed(self, count: int, allowed: float, room: float) -> Compressed:
        """Return the sum in about `room` bytes at most. It aims at an energy error of `allowed`."""
        kernel, s, taper = self._kernel, self._equation.s, self._kernel.taper(count)
        values, rates = kernel.factors(kernel.values[:, : kernel.inside * POINTS], taper)
        roots = np.sqrt(kernel.weights[: kernel.inside]).ravel()
        snapshots = np.hstack([s * values * roots, rates * roots])

        # The norm of these rows bounds the energy: 2 wᵀKw <= s² |w|² + |Kw|² / s².
        sketches = self._sketches[..., : count + 1]
        rows = np.vstack([sketches[0], sketches[1] / s**2])
        guess = int(RANK_PER_RADIAN * kernel.band(count) * kernel.length) + SPARE_RANK
        matrices = self._equation.system.matrices
        comm, most = matrices.comm, max(int(room / (8 * matrices.size)), int(room > 0))
        mix, unmix = comm.bcast(_principal(rows, snapshots, allowed, guess, most))

        values = (unmix @ values).reshape(len(unmix), kernel.inside, POINTS)
        edges = kernel.edges[: kernel.inside + 1]
        edges, values, joining = comm.bcast(on_fewer_panels(edges, values, s, JOINING * allowed))
        on_each_rank = 16 * POINTS * (edges.size - 1) + 8 * len(values)  # a complex series
        most = max(int(room / (8 * matrices.size + comm.size * on_each_rank)), int(room > 0))
        mix, unmix, values = mix[:, :most], unmix[:most], values[:most]

        at_probes = kernel.factors(kernel.probes.values, taper)
        errors = sketch.squares(sketches, *(at_probes - mix @ (unmix @ at_probes)))
        errors = errors @ kernel.probes.weights + [joining @ joining, (joining[0] / s) ** 2]
        vectors = self._vectors.combine(mix.T)
        return Compressed(vectors, edges, values, np.sqrt(errors), most <= len(values))

    def _memory(self, weights: Array, speeds: Array) -> tuple[Array | float, Array | float]:
        """Return a sum of a layer's ψ and χ. Its weights were not known while marching."""
        equation, s = self._equation, self._equation.s
        if (layer := equation.system.damping.layer) is None:
            return 0.0, 0.0
        memory, values = Memory(layer, s, self._start), layer.read(self._start.x)
        rates = (rate for _, block in self._vectors.rows(len(weights) + 1) for rate in block)
        next(rates)
        psi, chi = np.zeros(()), np.zeros(())
        for rate, speed, weight in zip(rates, speeds, weights, strict=True):
            half = layer.read(equation.system.matrices.padded(rate) + speed @ equation.lifts) / s
            stage = memory.advance(values + half)
            values += 2 * half
            psi, chi = psi + weight * stage[0], chi + weight * stage[1]
        return psi, chi

    def _swing(self, velocity: Array) -> float:
        """Return the square of the displacement that a sketched velocity leads to, left alone."""
        mass, stiffness = velocity[0] @ velocity[0], abs(velocity[0] @ velocity[1])
        return mass / max(stiffness / mass, self._equation.system.T**-2) if mass else 0.0

    def _driven_error(self, count: int, change: Array, response: Array, size: Array) -> Array:
        """Return the squared effect of what the signals hold above the band.

        It is taken to act as their part between the bands does, whose effect is the `response`.
        If they have no such part, it acts as they do on the whole. What lies above every mode
        acts less: of a function, at most ω × its integral lies below the frequency ω.
        """
        kernel, signals, (sizes, square, faint) = self._kernel, self._signals, self._loudness
        if not signals.values.any() and not signals.heard.any():
            return np.zeros(2)
        functions = 2 * kernel.values[: self.terms, : len(signals.values)].T
        weights = kernel.weights[: kernel.inside].ravel()
        held = functions[:, :count] @ (kernel.taper(count)[:, None] * signals.coefficients[:count])
        changed = functions @ (change[:, None] * signals.coefficients[: self.terms])
        between = weights @ changed**2 @ sizes**2
        missed, drivers = signals.values - held, slice(len(self._equation.loads), None)
        squares = weights @ missed**2
        below = weights @ (signals.highest * kernel.integral(missed)) ** 2
        heard = np.where(signals.is_record, np.minimum(squares, below), squares)
        # A record's kinks pass between the bands early, before a resonance has built up.
        passed = (weights * kernel.times[: kernel.inside].ravel()) @ changed**2 @ sizes**2
        build_up = min(kernel.length * between / max(passed, 1e-300), MOST_BUILD_UP)
        doubts = np.where(signals.is_record, max(build_up, 1.0), 1.0)
        doubts[drivers] = 1.0
        above = (heard + signals.heard) @ (doubts * sizes) ** 2
        error = (response + faint**2 * size) * above / max(between + faint**2 * square, 1e-300)
        # Above every mode the body stays put, but a driver's lift still moves with it.
        unheard = squares + signals.rest - heard - signals.heard
        error[Norm.ENERGY] += unheard[drivers] @ (sizes[drivers] / kernel.s) ** 2
        return error


def _principal(
    rows: Array, snapshots: Array, allowed: float, guess: int, most: int
) -> tuple[Array, Array]:
    """Return P and Q of low rank with |rows (I − PQ) snapshots| about `allowed`, by a random SVD.

    The columns of rows × P are orthonormal.
    """
    generator, count = np.random.default_rng(0), len(snapshots)
    while True:
        mixed = snapshots @ generator.normal(size=(snapshots.shape[1], guess)) / np.sqrt(guess)
        left, singular, right = np.linalg.svd(rows @ mixed, full_matrices=False)
        tails = np.sqrt(np.cumsum(singular[::-1] ** 2)[::-1])
        tails *= guess / (guess - np.arange(tails.size))  # few directions fit themselves too well
        rank = int(np.count_nonzero((tails > allowed) & (singular > ROUNDING * singular[0])))
        if min(rank, most) <= CROWDED * guess or CROWDED * guess >= count:
            rank = min(rank, most)
            return mixed @ (right[:rank].T / singular[:rank]), left[:, :rank].T @ rows
        guess *= 2
