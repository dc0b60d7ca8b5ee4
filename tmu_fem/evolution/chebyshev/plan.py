"""The plan of a Chebyshev series: its terms, and how they fold into a few vectors.

A mode with the eigenvalue Λ sin²(θ/2) answers a signal with y(θ, t) = Σₖ cₖ(t) cos kθ, which
`Duhamel` gives at Chebyshev nodes. Few functions of time span all y(θ, ·) that matter. What matters
is told by each load's *spectrum*: the square of its part near each θ. Nothing here is collective.
"""

from typing import NamedTuple

import numpy as np
from scipy import fft

from tmu_fem.evolution.frequency import band, excited_frequency
from tmu_fem.evolution.interface import Norm
from tmu_fem.evolution.system import System
from tmu_fem.runtime.checks import Array
from tmu_fem.volterra import legendre
from tmu_fem.volterra.duhamel import Duhamel
from tmu_fem.volterra.panels import POINTS, between, merge, subdivide

AIRY, SPARE_TERMS = 7, 12  # past k = φ, Bessel's J₂ₖ(2φ) is round-off after 7 φ^(1/3) + 12 more
DIGITS = 36  # −log ε
PANEL_RADIANS = 12.0  # of the band, on a panel that is to give 8 digits
MOST_PANELS = 4  # times the first guess: signals that need more are too rough for this method
PANEL_SHARE, TAIL_SHARE, RANK_SHARE = 0.1, 0.1, 0.5  # of the tolerance
END_WEIGHT = 0.5  # of the error at T, were it so all the time, beside that over (0, T)
SPARE_RANK, CROWDED = 24, 0.85  # random directions beyond the guess; the share that may be used
ROUNDING = 1e-15  # of the largest singular value
FAINTEST = 1e-14  # of a spectrum's sum: the rounding of its moments


class Plan(NamedTuple):
    """u(t) = Σᵢ values[i](t) Σₗ Σₖ factors[l, k, i] Tₖ(X) bₗ, over the loads l."""

    factors: Array
    edges: Array
    values: Array  # (vectors, panels, points), at the panels' Gauss points
    misfits: Array  # (2, `Norm`, loads, angles), squared: over (0, T), and T times that at T
    tails: Array  # (`Norm`, loads): bounds on the terms that are left out, for a load of size 1

    def errors(self, spectra: Array) -> Array:
        """Return the errors (2, `Norm`): over (0, T), and were they all the time as at T."""
        misfits = np.sqrt((self.misfits * spectra).sum(axis=-1))
        return (misfits + self.tails * np.sqrt(spectra.sum(axis=1))).sum(axis=-1)


def most_terms(system: System, bound: float) -> int:
    """Return the terms that give any motion to round-off, if Λ is `bound`."""
    steps = system.T * np.sqrt(bound) / 2  # of leapfrog at its limit
    diffusion = np.sqrt(DIGITS * system.damping.beta * bound * system.T)
    return int(np.hypot(steps + AIRY * np.cbrt(steps), diffusion)) + SPARE_TERMS


class Planner:
    """Plans for one system, with Λ = `bound`. Only making it is collective."""

    def __init__(self, system: System, bound: float) -> None:
        self._system, self._bound, self._frequency = system, bound, excited_frequency(system)
        self.nodes = fft.next_fast_len(most_terms(system, bound), real=True)
        self._omega = self._frequencies(self.nodes)

    def spectrum(self, moments: Array) -> Array:
        """Return a load's spectrum at twice as many angles as nodes, by Jackson's kernel."""
        window = np.sin(np.pi * np.arange(1, moments.size + 1) / (moments.size + 1))
        kernel = np.correlate(window, window, "full")[moments.size - 1 :] / (window @ window)
        masses = fft.dct(moments * kernel, 3, 2 * self.nodes) / (2 * self.nodes)
        return np.maximum(masses, FAINTEST * moments[0] / self.nodes)

    def plan(self, spectra: Array, tol: float) -> Plan | None:
        """Aim at the relative error `tol`. Return None if the signals do not suit."""
        resolved = self._resolved(spectra.reshape(len(spectra), -1, 2).sum(axis=2), tol)
        if resolved is None:
            return None
        edges, rates, rests, norm = resolved
        allowed = tol * norm / np.sqrt(len(spectra))
        frequency = max(self._frequency, norm[Norm.ENERGY] / norm[Norm.DISPLACEMENT])
        series = fft.dct(rates.reshape(*rates.shape[:2], -1), 2, axis=1) / self.nodes
        coordinates = _Coordinates(edges, frequency)

        rows = coordinates.of(series)
        terms, tails = self._truncation(coordinates.squares(rows), spectra, TAIL_SHARE * allowed)
        at_angles = fft.dct(rows[:, :terms], 3, 2 * self.nodes, axis=1) / 2
        stiffness = self._frequencies(2 * self.nodes) ** 2
        weights = np.sqrt(spectra * np.maximum(stiffness / frequency**2, 1.0))
        weighted = (weights[..., None] * at_angles).reshape(-1, rows.shape[-1])
        guess = int(band(self._frequency, tol) * self._system.T / np.pi) + SPARE_RANK
        functions = _principal(weighted, RANK_SHARE * allowed[Norm.ENERGY], guess)

        values = coordinates.values(functions)
        at_angles -= at_angles @ functions.T @ coordinates.of_values(values)
        kinetic, plain = coordinates.squares(at_angles)
        misfits = np.stack([kinetic + stiffness * plain, plain], axis=1)
        misfits += np.repeat(rests, 2, axis=-1)
        factors = rows[:, :terms] @ functions.T
        factors[:, 0] /= 2
        return Plan(factors, edges, values @ legendre.gauss(POINTS).to_values.T, misfits, tails)

    def _frequencies(self, count: int) -> Array:
        return np.sqrt(self._bound) * np.sin(np.pi / 2 * (np.arange(count) + 0.5) / count)

    def _resolved(self, masses: Array, tol: float) -> tuple[Array, Array, Array, Array] | None:
        """Find panels that resolve the responses at the nodes.

        Return their edges, the series (loads, nodes, panels, n) of ẏ, the squares that those miss
        as in `Plan.misfits`, and the norms of u.
        """
        T = self._system.T
        radians = PANEL_RADIANS * (tol / 1e-8) ** (1 / POINTS)
        count = int(band(self._frequency, tol) * T / radians) + 2
        breaks = [between(term.forcing.breaks, 0.0, T) for term in self._system.loads]
        edges = merge([np.linspace(0, T, count + 1), *breaks])
        while edges.size <= MOST_PANELS * (count + POINTS):
            rates, squares, rests = self._responses(edges)
            norm = np.sqrt(np.einsum("klpj,lj->k", squares, masses))
            if not (np.isfinite(norm).all() and norm.all()):
                return None
            # A polynomial's error is largest at the ends, by about this factor in its square.
            at_end = rests[:, :, -1] * 2 * POINTS * T / (T - edges[-2])
            errors = np.einsum("klpj,lj->kp", rests, masses)
            errors[:, -1] += np.einsum("klj,lj->k", at_end, masses) * PANEL_SHARE**2
            excess = (errors / (PANEL_SHARE * tol * norm[:, None]) ** 2).max(axis=0) * len(masses)
            if excess.sum() <= 1:
                return edges, rates, np.array([rests.sum(axis=2), at_end]), norm
            edges = subdivide(edges, 1 + (excess * excess.size > 1))
        return None

    def _responses(self, edges: Array) -> tuple[Array, Array, Array]:
        """Return the series of ẏ, and squares (`Norm`, loads, panels, nodes) of y and its error.

        The approximation of y is the integral of that series, so it is continuous.
        """
        omega, widths, parts = self._omega, np.diff(edges)[:, None], []
        damping, at_rest = self._system.damping.of_modes(omega), np.zeros(omega.size, complex)
        for _, forcing in self._system.loads:
            motion = Duhamel(omega, [forcing], np.ones((1, omega.size)), 0.0, at_rest, damping)
            z, rests = motion.moments(edges, POINTS - 1)
            rates = z.real[:-1].transpose(2, 1, 0)
            y = _integrated(rates, edges).transpose(2, 1, 0)
            lost = rests[..., 1] + widths * legendre.mean_square(z.imag - omega * y)
            lost_rate = rests[..., 0] + widths * legendre.mean_square(z.real, first=POINTS - 1)
            squares = widths * [legendre.mean_square(z), legendre.mean_square(y)]
            parts.append((rates, squares, [lost_rate + lost, lost / omega**2]))
        rates, squares, errors = zip(*parts, strict=True)
        return np.array(rates), np.stack(squares, axis=1), np.stack(errors, axis=1)

    def _truncation(self, squares: Array, spectra: Array, allowed: Array) -> tuple[int, Array]:
        """Return how many terms to keep, and `Plan.tails`, from the `squares` of their factors."""
        kinetic, plain = squares.max(axis=1)
        sizes = np.sqrt([kinetic + self._bound * plain, plain])
        tails = np.cumsum(sizes[..., ::-1], axis=-1)[..., ::-1]
        too_large = np.sqrt(spectra.sum(axis=1)) @ tails > allowed[:, None]
        terms = int(np.clip(too_large.any(axis=0).sum(), 2, self.nodes - SPARE_TERMS // 2))
        return terms, tails[..., terms]


class _Coordinates:
    """Rows whose squares add up to ∫ ẏ² + ω²y² dt, for one typical ω, and the same at T."""

    def __init__(self, edges: Array, omega: float) -> None:
        self._edges, self._omega, self._widths = edges, omega, np.diff(edges)[:, None]
        self._roots = np.sqrt(self._widths / (2 * np.arange(POINTS) + 1))
        self._end = END_WEIGHT * np.sqrt(edges[-1])

    def of(self, rates: Array) -> Array:
        """Return the rows for series of ẏ, which are flat along the last axis."""
        rates = rates.reshape(*rates.shape[:-1], len(self._widths), POINTS - 1)
        return self._rows(rates, _integrated(rates, self._edges))

    def of_values(self, y: Array) -> Array:
        """Return the rows for series (..., panels, n) of y."""
        return self._rows(y @ legendre.differentiation(POINTS)[:-1].T * (2 / self._widths), y)

    def values(self, rows: Array) -> Array:
        """Return the series of y."""
        roots = self._roots[:, :-1]
        rates = rows[:, : roots.size].reshape(-1, *roots.shape) / roots
        return _integrated(rates, self._edges)

    def squares(self, rows: Array) -> Array:
        """Return ∫ ẏ² and ∫ y² along the first axis. The second has them, and T × those at T."""
        parts = np.split(rows[..., :-2], [self._roots[:, :-1].size], axis=-1)
        ends = np.moveaxis(rows[..., -2:], -1, 0) / END_WEIGHT
        squares = np.stack([[np.vecdot(x, x) for x in parts], ends**2], axis=1)
        squares[1] /= self._omega**2
        return squares

    def _rows(self, rates: Array, y: Array) -> Array:
        scaled = rates * self._roots[:, :-1], y * (self._omega * self._roots)
        ends = rates[..., -1:, :].sum(axis=-1), self._omega * y[..., -1:, :].sum(axis=-1)
        parts = [x.reshape(*y.shape[:-2], -1) for x in scaled]
        return np.concatenate([*parts, *(self._end * x for x in ends)], axis=-1)


def _integrated(rates: Array, edges: Array) -> Array:
    """Return the series (..., panels, n + 1) of the integral from 0 of one (..., panels, n)."""
    widths = np.diff(edges)
    integration = np.polynomial.legendre.legint(np.eye(rates.shape[-1]), lbnd=-1)
    y = np.tensordot(rates, integration.T, 1)
    y *= widths[:, None] / 2
    y[..., 1:, 0] += np.cumsum(rates[..., 0] * widths, axis=-1)[..., :-1]
    return y


def _principal(rows: Array, allowed: float, guess: int) -> Array:
    """Return the fewest orthonormal rows that span `rows` to about `allowed`, by a random SVD."""
    generator = np.random.default_rng(0)
    while True:
        guess = min(guess, *rows.shape)
        span = np.linalg.qr(rows.T @ generator.normal(size=(len(rows), guess))).Q
        _, singular, right = np.linalg.svd(np.linalg.qr(rows @ span, mode="r"))
        tails = np.sqrt(np.cumsum(singular[::-1] ** 2)[::-1])
        rank = np.count_nonzero((tails > allowed) & (singular > ROUNDING * singular[0]))
        if rank <= CROWDED * guess or guess == min(rows.shape):
            return right[: max(int(rank), 1)] @ span.T
        guess *= 2
