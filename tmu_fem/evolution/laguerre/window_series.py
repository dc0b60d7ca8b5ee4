"""The Laguerre series of one window: march until a tapered sum is good enough, then compress it.

Two sums differ by the frequencies between their bands. A band narrows as time goes on, so every
higher frequency has passed between them at some earlier time. Adding up what passed gives what the
shorter sum has lost, however far above its band that lies. All norms come from a `Sketch`.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from tmu_fem.algebra.basis import BLOCK, Basis
from tmu_fem.evolution.interface import Norm
from tmu_fem.evolution.laguerre import sketch
from tmu_fem.evolution.laguerre.functions import POINTS, Kernel
from tmu_fem.evolution.laguerre.march import Equation, March, State
from tmu_fem.evolution.laguerre.memory import StateSums
from tmu_fem.evolution.laguerre.signals import Expansion
from tmu_fem.evolution.polynomial import on_fewer_panels
from tmu_fem.runtime.checks import EPS, Array

RANK_PER_RADIAN, SPARE_RANK = 1 / 2, 30  # the first guess of a rank: 1/π a radian, with room
ROUNDING = 1e-14  # of the largest singular value
MOST_BUILD_UP = 6  # times the response seen: beside a trapped mode, up to 7 was measured
JOINING = 0.1  # of the error of compression: what longer panels in time may add
COARSE = 1e-5  # of a matrix's norm: singular values above it may come from its Gram matrix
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
    """The coefficients of w on one window. One that `is_last` has no `end`. All is collective."""

    def __init__(
        self,
        equation: Equation,
        kernel: Kernel,
        start: State,
        signals: Expansion,
        loudness: Loudness,
        sketcher: sketch.Sketch,
        is_last: bool,
    ) -> None:
        self._equation, self._kernel = equation, kernel
        self._signals, self._loudness, self._sketcher = signals, loudness, sketcher
        self._march = March(equation, start, signals.kicks[: len(equation.loads)])
        memory = equation.memory
        self._past = StateSums(memory, kernel.at_end) if memory and not is_last else None
        w, force = self._march.start()
        self._vectors = Basis(w.size)  # w at the start, and then the coefficients of ẇ
        self._vectors.append(w)
        self._sketches = sketcher.total([sketcher.local(w, force)])

        # The tapered sum of all terms so far: w and ẇ at the probes, sketched, and the signals.
        self._sum = self._sketches[0] @ kernel.probes.factors[:, :1]
        self._held = np.zeros(signals.values.shape)

    @property
    def terms(self) -> int:
        return self._vectors.size - 1

    def extend(self, longer: int) -> Quality:
        """March on to so many terms. Judge the sum of those so far by the longer one."""
        kernel, probes, count = self._kernel, self._kernel.probes, self.terms
        self._march_to(longer)
        change = kernel.taper(longer) - np.pad(kernel.taper(count), (0, longer - count))
        first = int(np.argmax(change != 0))
        change, used = change[first:], slice(1 + first, 1 + longer)
        sketches, factors = self._sketches[..., used], probes.factors[:, used] * change[:, None]
        (w, force), velocity = sketches @ factors[0], sketches[0] @ factors[1]
        differences = sketch.squares(w, force, velocity)

        # Twice the kinetic energy stands for the whole, since it knows nothing of a static offset.
        self._sum += [w, velocity]
        size = np.array([2, 1]) * ((self._sum[::-1] ** 2).sum(axis=1) @ probes.weights)
        if not np.isfinite(differences.sum() + size.sum()):
            raise ValueError("the energy overflows or underflows; rescale the problem")

        passing = change**2 @ (1 / np.arange(first + 1, longer + 1))  # of a lone frequency, in all
        lost = np.cumsum(differences * probes.weights / probes.times, axis=1) / passing
        errors = np.maximum(lost, differences)
        driven = self._driven_error(change, differences @ probes.weights, size)
        error = np.maximum(errors @ probes.weights, driven)
        final = np.maximum(errors[:, -1], driven / kernel.length)
        final[Norm.DISPLACEMENT] += self._swing(sketches @ factors[1, :, -1])
        return Quality(np.sqrt(error), np.sqrt(final), np.sqrt(size))

    def _march_to(self, count: int) -> None:
        equation, parts = self._equation, []
        loads = equation.loads[:, equation.loaded]
        for first in range(self.terms, count, BLOCK):
            rows = self._signals.coefficients[first : min(first + BLOCK, count)]
            of_loads, speeds = np.split(rows, [len(equation.loads)], axis=1)
            for load, speed in zip(of_loads @ loads, speeds, strict=True):
                rate, force = self._march.step(load, speed)
                self._vectors.append(rate)
                if self._past:
                    self._past.add()
                parts.append(self._sketcher.local(rate, force))
        self._sketches = np.concatenate([self._sketches, self._sketcher.total(parts)], axis=2)

    def end(self, count: int, moved: Array) -> State:
        """Return the state at the window's end from `count` terms. The drivers have then `moved`.

        What the sum misses of a signal is fast, but cut off here its integral would stay: as a
        driver's offset, or as a load's momentum. So the drivers are put in their places, and the
        slow modes get what the loads still owe them.
        """
        equation, kernel, loads = self._equation, self._kernel, len(self._equation.loads)
        weights = kernel.factors(count)[..., -1]
        of_loads, speeds = np.split(self._signals.coefficients[:count], [loads], axis=1)
        x, velocity = state = np.array([moved, weights[1, 1:] @ speeds]) @ equation.lifts
        state[:, equation.free] += self._vectors.combine(weights)
        if loads:
            momenta = (2 * np.cumsum(of_loads, axis=0) - of_loads) / kernel.s  # of a free mass
            owed = self._signals.total[:loads] - weights[1, 1:] @ momenta
            velocity[equation.free] += equation.solver.solve(kernel.s**2 * owed @ equation.loads)
        past = self._past.total(kernel.stages.index(count)) if self._past else None
        return State(x, velocity, moved, past)

    def compressed(self, count: int, allowed: float, room: float) -> Compressed:
        """Return the sum in about `room` bytes at most. It aims at an energy error of `allowed`."""
        kernel, s = self._kernel, self._equation.s

        # The norm of these rows bounds the energy: 2 wᵀKw <= s² |w|² + |Kw|² / s².
        sketches = self._sketches[..., : count + 1]
        rows = np.vstack([sketches[0], sketches[1] / s**2])
        matrices = self._equation.system.matrices
        guess = min(RANK_PER_RADIAN * kernel.band(count) * kernel.length, matrices.size / CROWDED)
        comm, most = matrices.comm, max(int(room / (8 * matrices.size)), int(room > 0))
        snapshots = partial(kernel.snapshots, count)
        mix, unmix = comm.bcast(_principal(rows, snapshots, allowed, int(guess) + SPARE_RANK, most))

        values = (2 * unmix[:, 1:] * kernel.taper(count)) @ kernel.integrals[:count] + unmix[:, :1]
        values = values.reshape(len(unmix), kernel.inside, POINTS)
        edges = kernel.edges[: kernel.inside + 1]
        edges, values, joining = comm.bcast(on_fewer_panels(edges, values, s, JOINING * allowed))
        on_each_rank = 16 * POINTS * (edges.size - 1) + 8 * len(values)  # a complex series
        most = max(int(room / (8 * matrices.size + comm.size * on_each_rank)), int(room > 0))
        mix, unmix, values = mix[:, :most], unmix[:most], values[:most]

        at_probes = kernel.factors(count)
        dropped = at_probes - mix @ (unmix @ at_probes)
        w, force = sketches @ dropped[0]
        errors = sketch.squares(w, force, sketches[0] @ dropped[1])
        errors = errors @ kernel.probes.weights + [joining @ joining, (joining[0] / s) ** 2]
        vectors = self._vectors.combine(mix.T)
        return Compressed(vectors, edges, values, np.sqrt(errors), most <= len(values))

    def _swing(self, velocity: Array) -> float:
        """Return the square of the displacement that a sketched velocity leads to, left alone."""
        mass, stiffness = velocity[0] @ velocity[0], abs(velocity[0] @ velocity[1])
        return mass / max(stiffness / mass, self._equation.system.T**-2) if mass else 0.0

    def _driven_error(self, change: Array, response: Array, size: Array) -> Array:
        """Return the squared effect of what the signals hold above the band.

        It is taken to act as their part between the bands does, whose effect is the `response`.
        That part has the weights `change` on the last terms, and joins what the sum holds.
        If they have no such part, it acts as they do on the whole. What lies above every mode
        acts less: of a function, at most ω × its integral lies below the frequency ω.
        """
        kernel, signals, (sizes, square, faint) = self._kernel, self._signals, self._loudness
        if not signals.values.any() and not signals.heard.any():
            return np.zeros(2)
        used, weights = slice(self.terms - change.size, self.terms), kernel.weights[: kernel.inside]
        weights = weights.ravel()
        coefficients = 2 * change[:, None] * signals.coefficients[used]
        changed = kernel.values[used, : weights.size].T @ coefficients
        between = weights @ changed**2 @ sizes**2
        missed, drivers = signals.values - self._held, slice(len(self._equation.loads), None)
        self._held += changed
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
    rows: Array, snapshots: Callable[[int], Array], allowed: float, guess: int, most: int
) -> tuple[Array, Array]:
    """Return P and Q of low rank with |rows (I − PQ) snapshots| about `allowed`, by a random SVD.

    `snapshots` gives any number of random sums of them. The columns of rows × P are orthonormal.
    """
    count = rows.shape[1]
    while True:
        mixed = snapshots(guess)
        left, singular, right = _svd(rows @ mixed, allowed)
        tails = np.sqrt(np.cumsum(singular[::-1] ** 2)[::-1])
        tails *= guess / (guess - np.arange(tails.size))  # few directions fit themselves too well
        rank = int(np.count_nonzero((tails > allowed) & (singular > ROUNDING * singular[0])))
        if min(rank, most) <= CROWDED * guess or CROWDED * guess >= count:
            rank = min(rank, most)
            return mixed @ (right[:rank].T / singular[:rank]), left[:, :rank].T @ rows
        guess *= 2


def _svd(A: Array, allowed: float) -> tuple[Array, Array, Array]:
    """Return the thin SVD, as far as it matters for an error of `allowed`."""
    if not allowed > COARSE * np.linalg.norm(A) > 0 or len(A) < A.shape[1]:
        left, singular, right = np.linalg.svd(A, full_matrices=False)
        return left, singular, right
    squares, right = np.linalg.eigh(A.T @ A)
    singular, right = np.sqrt(np.maximum(squares[::-1], EPS * squares[-1])), right[:, ::-1].copy()
    return A @ (right / singular), singular, right.T
