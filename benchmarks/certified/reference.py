"""The true error of a solution, from all the modes of a dense SVD.

Uncoupled modes go through the kernel, which integrates their distance from a polynomial exactly.
Under a damping form they move by the matrix exponential, and a Gauss rule follows the fastest.
"""

import numpy as np

from benchmarks.certified.draws import Draw
from tests.support.damped_structures import flow
from tests.support.oracles import composite_gauss
from tests.support.waves import dense
from tmu_fem import WaveSolution
from tmu_fem.runtime.checks import Array
from tmu_fem.volterra import legendre
from tmu_fem.volterra.duhamel import Duhamel
from tmu_fem.volterra.forcing import Forcing, Sampler
from tmu_fem.volterra.mixture import restrict
from tmu_fem.volterra.panels import POINTS, merge, subdivide

RIGID = 1e-12  # ωT in place of zero, so that z = ẏ + iωy holds the displacement
CELLS_AT_ONCE = 200
GAUSS, RADIANS = 12, 7.0  # points, and the phase of the fastest mode, in a panel of the rule
GRADED = 0.3 ** np.arange(1, 16)  # of T: panels after each start, for damped transients


def true_errors(case: Draw, sol: WaveSolution) -> Array:
    """Return them in energy and in displacement."""
    return np.sqrt(_coupled(case, sol) if case.form else _uncoupled(case, sol))


def _static_lift(case: Draw) -> Array:
    body, lift = case.body, np.zeros(len(case.body.M))
    if case.driver is not None:
        strains = body.B @ case.driver.vector
        lift = case.driver.vector - body.modes @ (strains @ (body.B @ body.modes) / body.omega**2)
    return lift


def _in_modes(case: Draw, vectors: Array) -> Array:
    """Return the coordinates of rows that are zero on the support."""
    return vectors @ case.body.M @ case.body.modes


def _uncoupled(case: Draw, sol: WaveSolution) -> Array:
    body, sampler, lift = case.body, Sampler(0.0, case.T), _static_lift(case)
    omega = np.maximum(body.omega, RIGID / case.T)
    forcings = [sampler.forcing(load.signal).compact() for load in case.loads]
    weights = [load.vector @ body.modes for load in case.loads]
    (window,) = sol._windows.all
    signals, vectors = window.evolution.lifts.signals, window.vectors()
    vectors[sol.modes] -= case.static  # the first lift is u0
    if case.driver is not None:
        speed = sampler.function(case.driver.signal, "g").panels.compact().derivative()
        forcings.append(Forcing(regular=speed * case.alpha, weak=speed))
        weights.append(-lift @ body.M @ body.modes)
        vectors[-1] -= lift
    start = _in_modes(case, case.v0) + 1j * omega * _in_modes(case, case.u0)
    exact = Duhamel(omega, forcings, np.reshape(weights, (-1, omega.size)), 0.0, start, case.rates)

    nodes, values, size = sol.nodes, window.amplitudes.series, sol.degree + 1
    rates = legendre.apply(legendre.differentiation(size), values) * 2 / np.diff(nodes)[:, None]
    coordinates = _in_modes(case, vectors)
    edges, squares = merge([nodes, *(signal.edges for signal in signals)]), np.zeros(2)
    size = max(size, POINTS if case.driver else 0)
    for first in range(0, edges.size - 1, CELLS_AT_ONCE):
        part, found = edges[first : first + CELLS_AT_ONCE + 1], []
        for series, own in ((rates, [s.derivative() for s in signals]), (values, signals)):
            factors = [restrict(nodes, series.swapaxes(0, 1), part)]
            factors += [signal.on(part)[..., None] for signal in own]
            found.append(np.dstack([legendre.padded(x, size) for x in factors]) @ coordinates)
        moments = exact.moments(part, size - 1, start)
        start = exact.states(part[[0, -1]], start)[-1]
        gap = legendre.mean_square(moments.series.imag / omega - found[1])
        squares[0] += moments.distance(part, found[0] + 1j * omega * found[1]).sum()
        squares[1] += (np.diff(part) @ gap).sum() + (moments.rests[..., 1] / omega**2).sum()
    return squares


def _coupled(case: Draw, sol: WaveSolution) -> Array:
    assert case.form is not None
    body, T, lift, n = case.body, case.T, _static_lift(case), case.body.omega.size
    omega, starts = body.omega, np.array([0.0, *(load.delay for load in case.loads)])
    edges = np.union1d(sol.nodes, np.minimum(starts[:, None] + T * np.append(0.0, GRADED), T))
    edges = subdivide(edges, np.ceil(np.diff(edges) * omega[-1] / RADIANS).astype(int))
    times, weights = composite_gauss(edges, GAUSS)
    scale, D = np.maximum(omega, 1 / T), case.form[1] + np.diag(case.rates)

    def response(
        velocity: Array, position: Array, loads: Array, rate: float, delay: float
    ) -> Array:
        """`loads` are the vectors of a sine and of a cosine."""
        size, generator = np.abs(loads).max() * T or 1.0, np.zeros((2 * n + 2, 2 * n + 2))
        generator[:-2, :-2] = np.block([[-D, -np.diag(omega**2 / scale)], [np.diag(scale), 0 * D]])
        generator[:n, -2:], generator[-2:, -2:] = loads.T / size, [[0, rate], [-rate, 0]]
        start = np.concatenate([velocity, scale * position, [0.0, size]])
        return (
            flow(generator, start, np.maximum(times - delay, 0))[:, :-2] * (times > delay)[:, None]
        )

    zero, state = np.zeros(n), np.zeros((times.size, 2 * n))
    v0, loads, rate = _in_modes(case, case.v0), np.zeros((2, n)), 0.0
    if case.driver is not None:
        rate, inertia = case.driver.rate, lift @ body.M @ body.modes
        drag = lift @ dense(case.form[0]) @ body.modes + case.alpha * inertia
        v0, loads = v0 - rate * inertia, np.array([rate**2 * inertia, -rate * drag])
    if v0.any() or case.u0.any():
        state += response(v0, _in_modes(case, case.u0), loads, rate, 0.0)
    for vector, _, kind, own_rate, delay in case.loads:
        b = vector @ body.modes
        if kind in ("step", "impulse"):
            velocity, force = (b, zero) if kind == "impulse" else (zero, b)
            state += response(velocity, zero, np.array([zero, force]), 0.0, delay)
        else:
            state += response(zero, zero, np.array([b, zero]), own_rate, 0.0)

    u = sol._windows.vectors(times, 0) - case.static - np.outer(np.sin(rate * times), lift)
    v = sol._windows.vectors(times, 1) - np.outer(rate * np.cos(rate * times), lift)
    du, dv = _in_modes(case, u) - state[:, n:] / scale, _in_modes(case, v) - state[:, :n]
    return np.array([(dv**2 + (omega * du) ** 2).sum(axis=1), (du**2).sum(axis=1)]) @ weights
