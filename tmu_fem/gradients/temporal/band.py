"""The frequencies that a change of the solution can hold, and so the adjoint must.

A change of the controls does not move a signal's frequencies. So from rest and under smooth
signals, their band is enough. Initial data, impulses and sudden loads ring every mode of the mesh;
the band is then that of the mesh, and it holds only between the breaks of the signals.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy import fft
from scipy.special import erfc

from tmu_fem.evolution.system import System
from tmu_fem.runtime.checks import EPS, TINY, Array
from tmu_fem.volterra import legendre
from tmu_fem.volterra.forcing import Forcing
from tmu_fem.volterra.panels import POINTS, Panels, merge

WIDTH = 0.12  # of the cutoff: a wider edge costs higher frequencies, and a narrower one more time
LEAST_RADIANS, FEW_RADIANS = 20.0, 200.0  # the cutoff × T: at least; and what is cheap on any mesh
ABOVE_MODES = 2.0  # times √top: about the highest frequency of a mesh
BEYOND_TOP = 10.0  # times √top: signals that need more are cheaper with the mesh's band
HISTORY, HISTORY_POINTS = 40.0, 64  # radians that a continuation is fitted to, and times in them
PRIOR_POINTS = 120  # frequencies from which it is built
QUIET = 0.02  # of T: a signal that is silent for so long at the end is taken to be over
FASTER, FINEST = 1.25, 1e-11  # from one try at a continuation to the next; its best fit
FADING, FADING_PANELS = 100.0, 20  # radians over which a continued signal is faded out
GROWTH = 5.0  # times the typical frequency: up to there a change, and a derivative, grow like ω
FEWEST, MOST_AT_FIRST, MOST = 2**8, 2**14, 2**21  # samples of a signal
OVERSAMPLING = 4
POWER_STEPS, POWER_MARGIN = 20, 1.15  # for the highest frequency, which those steps stay below
KINKS, FAST = 5, 12  # the derivatives whose jumps make a break; the one that shows a fast panel


@dataclass(frozen=True, eq=False)
class Band:
    """A low-pass filter whose response falls like erfc around the `cutoff`, good to `eps`.

    Attributes:
        prior: frequencies, and an envelope of the signals' amplitudes at them.
        breaks: with 0 and T, the times across which a change is not smooth. Mostly there are none.
    """

    cutoff: float
    eps: float
    prior: Array = field(default_factory=lambda: np.empty((2, 0)))
    breaks: Array = field(default_factory=lambda: np.empty(0))

    @property
    def top(self) -> float:
        """The frequency above which the filter passes nothing."""
        return self.cutoff * (1 + WIDTH * _edge(self.eps))

    @property
    def reach(self) -> float:
        """How far the kernel goes to each side."""
        return float(2 * _edge(self.eps) / (WIDTH * self.cutoff))

    def kernel(self, t: Array) -> Array:
        x = self.cutoff * t
        return self.cutoff / np.pi * np.sinc(x / np.pi) * np.exp(-((WIDTH * x / 2) ** 2))

    def is_near(self, times: Array) -> Array:
        """Tell at which times the kernel would reach a break."""
        before, after = (np.searchsorted(self.breaks, times + s * self.reach) for s in (-1, 1))
        return before < after

    def continuation(self, end: float, times: Array) -> tuple[Array, Array]:
        """Return times up to the `end`, and the matrix from values there to those at `times`."""
        past = np.linspace(-HISTORY / self.cutoff, 0, HISTORY_POINTS)
        return end + past, _predictor(self.prior, past, times - end, self.eps)


class _Group(NamedTuple):
    """Signals that count as a whole. Above every mode, their effect falls like ω^−`fall`."""

    signals: list[Panels]
    fall: int


class _Demand(NamedTuple):
    T: float
    order: int  # of the traces' derivative in time
    eps: float
    top: float  # as in `Matrices`


def band_of(
    system: System, size: float, own: Sequence[Forcing], is_sudden: bool, order: int, eps: float
) -> Band:
    """Return the band for the derivative of an `order` in time. Collective.

    `size` is the solution's energy norm. Each of the sources' `own` signals counts, however faint
    its load is. `is_sudden` says that a control is in the initial data.
    """
    matrices, T, loads = system.matrices, system.T, system.loads
    roots = np.sqrt(matrices.M.diagonal())
    sizes = [np.sqrt(matrices.dot(term.vector / roots, term.vector / roots)) for term in loads]
    forcings = [*own, *(term.forcing for term in loads)]
    speeds = [driver.signal.derivative() for driver in system.drivers]
    regular = zip(sizes, (term.forcing.regular for term in loads), strict=True)
    of_loads = [[f.regular] for f in own if f.regular]
    of_loads += [[signal * size for size, signal in regular if signal]]
    groups = [*(_Group(g, 2 - order) for g in of_loads), *(_Group([g], 0) for g in speeds)]

    is_sudden |= _starts_moving(system, eps * size) or any(f.kicks for f in forcings)
    smooth = None
    if not is_sudden:
        smooth = matrices.comm.bcast(_of_signals(groups, _Demand(T, order, eps, matrices.top)))
    if smooth and smooth.cutoff**2 <= matrices.top:
        return smooth

    cutoff = max(_highest(system) / (1 - WIDTH * _edge(eps)), LEAST_RADIANS / T)
    if smooth and smooth.cutoff <= max(2 * cutoff, FEW_RADIANS / T):
        return smooth
    signals = [*speeds, *(s for f in own for s in (f.regular, f.weak) if s)]
    breaks = [np.array([0.0, T]), *(f.impulses[:, 0] for f in own)]
    breaks += [_breaks(signal, cutoff, eps * signal.bound()) for signal in signals]
    largest = max((signal.bound() for signal in of_loads[-1]), default=0.0)
    breaks += [_breaks(signal, cutoff, eps * largest) for signal in of_loads[-1]]
    return Band(cutoff, eps, breaks=merge(breaks))


def _starts_moving(system: System, negligible: float) -> bool:
    """A pulse on a boundary starts with a u0 that is not quite zero, and whose wave is nothing."""
    matrices, T = system.matrices, system.T
    weights = np.abs(matrices.full_K.diagonal()) + matrices.full_M.diagonal() / T**2
    of_u0 = 0.0 if system.is_balanced else np.sqrt(T * matrices.dot(weights, system.u0**2))
    return matrices.largest(np.abs(system.v0)) > 0 or bool(of_u0 > negligible / GROWTH)


def _edge(eps: float) -> float:
    """Return the x at which erfc(x) / 2 is about eps."""
    return float(np.sqrt(max(-np.log(10 * eps), 1.0)))


def _breaks(signal: Panels, cutoff: float, allowed: float) -> Array:
    """Return the edges at which a signal has a jump or a kink, or a panel too fast for the band."""
    marks = np.zeros(signal.edges.size, bool)
    for order in range(FAST):
        if order < KINKS:
            marks[:-1] |= np.abs(signal.jumps()) > allowed
        signal = signal.derivative() * (1 / cutoff)
    fast = np.flatnonzero(np.abs(signal.series).sum(axis=0) > allowed)
    marks[fast] = marks[fast + 1] = True
    return signal.edges[marks]


def _of_signals(groups: list[_Group], demand: _Demand) -> Band | None:
    """Return the least band that holds each group of signals as a whole, if there is one."""
    cutoff, eps, spectra = LEAST_RADIANS / demand.T, demand.eps, []
    for group, fall in groups:
        if not (signals := [signal for signal in group if signal.bound()]):
            continue
        if (found := _spectrum(signals, fall, demand)) is None:
            return None
        omega, power, needed = found
        cutoff = max(cutoff, needed)
        spectra.append((omega, np.maximum.accumulate(power[::-1])[::-1] / power.max()))
    frequencies = np.linspace(0, cutoff * (1 + WIDTH * _edge(eps)), PRIOR_POINTS)
    envelopes = [np.interp(frequencies, *spectrum, right=0.0) for spectrum in spectra]
    prior = np.array([frequencies, np.sqrt(np.max([1.0 * (frequencies == 0), *envelopes], axis=0))])
    return Band(cutoff, eps, prior)


def _spectrum(
    signals: list[Panels], fall: int, demand: _Demand
) -> tuple[Array, Array, float] | None:
    """Return frequencies, the signals' power there, and the cutoff that they need."""
    (T, order, eps, top), scale = demand, max(signal.bound() for signal in signals)
    limit = max(BEYOND_TOP * np.sqrt(top), FEW_RADIANS / T)
    signals = [signal * (1 / scale) for signal in signals]
    energy = sum(signal.inner(signal) for signal in signals)
    narrowest = min(np.diff(signal.edges).min() for signal in signals)
    count = int(np.clip(POINTS * T / narrowest, FEWEST, MOST_AT_FIRST))
    later = _continued(signals, eps * np.sqrt(energy / T) / GROWTH ** (order + 1))
    while count <= MOST:
        step = T / count
        times, past_T = step * np.arange(count + 1), np.arange(step, later[0].edges[-1], step)
        size = fft.next_fast_len(2 * (times.size + past_T.size), real=True)
        omega, power = 2 * np.pi * fft.rfftfreq(size, step), np.zeros(size // 2 + 1)
        for signal, more in zip(signals, later, strict=True):
            power += np.abs(fft.rfft(np.append(signal(times), more(past_T)), size)) ** 2
        if 2 * power.sum() * step / size > energy / 2:  # or else a pulse fell between the samples
            typical = _typical(omega, power * omega ** (2 * order))
            ratios = np.minimum(omega / typical, GROWTH)
            inertia = 1 / np.maximum(omega / max(ABOVE_MODES * np.sqrt(top), typical), 1.0)
            gains = ratios**order * (1 + ratios * inertia) * inertia**fall
            cutoff = _least_cutoff(omega, power * gains**2, eps)
            if cutoff < omega[-1] / OVERSAMPLING:
                return omega, power, cutoff
            if limit < omega[-1] / OVERSAMPLING:
                break
        count *= OVERSAMPLING
    return None


def _continued(signals: list[Panels], allowed: float) -> list[Panels]:
    """Continue signals, as slowly as fits them, and fade them out. Time starts at their end."""
    T = signals[0].edges[-1]
    if all(signal.restricted((1 - QUIET) * T, T).bound() <= allowed for signal in signals):
        return [Panels.constant(0.0, 0.0, 0.0)] * len(signals)
    rate, past = HISTORY / T, np.linspace(-HISTORY, 0, HISTORY_POINTS)
    flat = np.array([np.linspace(0, 1, PRIOR_POINTS), np.ones(PRIOR_POINTS)])
    while True:
        known = np.transpose([signal(T + past / rate) for signal in signals])
        size = max(np.abs(known).max(), allowed)
        noise = max(allowed / size, FINEST)
        misfit = np.abs(_predictor(flat, past, past, noise) @ known - known).max()
        if misfit <= noise * size or rate * T > MOST:
            break
        rate *= FASTER
    edges = np.linspace(0, FADING, FADING_PANELS + 1)
    ahead = edges[:-1] + np.diff(edges) * (legendre.gauss(POINTS).points[:, None] + 1) / 2
    fading = erfc(_edge(EPS) * (2 * ahead / FADING - 1)) / 2
    values = (_predictor(flat, past, ahead.ravel(), noise) @ known).T.reshape(-1, *ahead.shape)
    return [Panels(edges / rate, legendre.fit(fading * own)) for own in values]


def _predictor(prior: Array, known: Array, times: Array, noise: float) -> Array:
    """Return the matrix of a ridge regression with waves, whose amplitudes are the `prior`."""
    omega, amplitudes = prior[0], prior[1] / np.linalg.norm(prior[1])

    def waves(t: Array) -> Array:
        return (amplitudes * np.exp(1j * np.outer(t, omega))).view(float)

    left, singular, right = np.linalg.svd(waves(known), full_matrices=False)
    return waves(times) @ (right.T * (singular / (singular**2 + noise**2))) @ left.T


def _typical(omega: Array, power: Array) -> float:
    """Return the mean frequency."""
    return float(max(omega @ power / max(power.sum(), TINY), omega[1]))


def _least_cutoff(omega: Array, power: Array, eps: float) -> float:
    low, high, allowed = omega[1], 2 * omega[-1], eps**2 * power.sum()
    while high > 1.01 * low:
        middle = np.sqrt(low * high)
        lost = power @ (erfc((middle - omega) / (WIDTH * middle)) / 2) ** 2
        low, high = (middle, high) if lost > allowed else (low, middle)
    return float(high)


def _highest(system: System) -> float:
    """Return a frequency above all at which the system rings. A skew damping adds to them."""
    matrices, damping, free = system.matrices, system.damping, system.matrices.free

    def largest(product: Callable[[Array], Array]) -> float:
        """Find that of M⁻¹ × a symmetric, semi-definite product, by the power method."""
        x, size = matrices.M.random() / np.sqrt(matrices.M.diagonal()), 0.0
        for _ in range(POWER_STEPS):
            x = matrices.solve_mass(force := product(x))
            if not (size := float(np.sqrt(abs(matrices.dot(x, force))))):
                break
            x /= size
        return size

    def stiffest(x: Array) -> Array:
        force, whole = matrices.K @ x, matrices.padded(x)
        for memory in (memory for memory in damping.memories if memory.matrix is not None):
            force += (memory.spring + memory.strengths.sum()) * (memory.matrix @ whole)[free]
        return force

    def turned(x: Array) -> Array:
        return (damping.skew @ matrices.padded(x))[free]

    square = max(largest(stiffest), matrices.top)
    gyration = (
        0.0 if damping.skew is None else largest(lambda x: -turned(matrices.solve_mass(turned(x))))
    )
    return float(POWER_MARGIN * (np.sqrt(square) + np.sqrt(gyration)))
