"""The bound of a basis alone, against the matrix exponential; and its parts against quadrature."""

from dataclasses import dataclass, replace

from mpi4py import MPI

import numpy as np
import pytest

from tests.support.dense_systems import Dense, Harmonic, Tolerance, chain
from tests.support.oracles import composite_gauss
from tmu_fem import Impulse, Samples
from tmu_fem.evolution.damping import Damping
from tmu_fem.evolution.interface import Norm
from tmu_fem.evolution.krylov.bound import integrals, ringing, tails
from tmu_fem.evolution.krylov.bound.events import Events
from tmu_fem.evolution.krylov.bound.method import Certified
from tmu_fem.evolution.krylov.bound.residual import Residual, _cauchy_factors
from tmu_fem.evolution.krylov.bound.theorem import gain_of
from tmu_fem.evolution.workspace import Workspace
from tmu_fem.runtime.progress import Progress
from tmu_fem.volterra.duhamel import Duhamel
from tmu_fem.volterra.forcing import Sampler
from tmu_fem.volterra.panels import subdivide

N = 60
K, M = chain(N)
X, END = np.linspace(0, 1, N), np.eye(N)
BUMP = np.exp(-(((X - 0.4) / 0.1) ** 2))
DATA = {
    "sine": {"loads": [Harmonic(M @ BUMP, 12.0, np.pi / 2)]},
    "step on a free bar": {"loads": [Harmonic(END[20])]},
    "blows": {"kicks": [(M @ BUMP, 0.0), (END[40], 0.3)], "held": [0]},
    "start": {"u0": np.minimum(X, 1 - X), "v0": BUMP * (X > 0), "held": [0]},
    "drivers": {
        "drivers": [Harmonic(END[0], 9.0), Harmonic(END[-1], 4.0, 1.0)],
        "held": [0, N - 1],
    },
}
DAMPINGS = {
    "none": {},
    "mass": {"rayleigh": (3.0, 0.0)},
    "Rayleigh": {"rayleigh": (1.0, 0.003)},
    "modal": {"ratio": 0.1},
    "heavy": {"ratio": 1.5, "rayleigh": (0.0, 0.01)},
    "form": {"C": np.diag(0.7 * END[30]) + 5 * np.diag(M.sum(axis=0) * (X > 0.7))},
}


@dataclass
class AtSize(Tolerance):
    size: int = 0

    def may_stop(self, evolutions, estimates, scope):
        return evolutions[0].omega.size >= self.size


def bound_over_error(dense, size, cleanup, norm=Norm.ENERGY):
    system = dense.system(cleanup)
    workspace = Workspace(system.matrices, None, cleanup)
    method = Certified(system, workspace, Progress(MPI.COMM_SELF, False))
    (evolution,), found = method.evolve(AtSize(1e-2, norm, size=size))
    errors, norms = dense.errors(evolution, cells=120)
    assert evolution.omega.size < dense.free.sum()
    return (found.error + 1e-9 * norms) / errors


@pytest.mark.parametrize("damping", DAMPINGS)
@pytest.mark.parametrize("data", DATA)
def test_the_bound_of_a_basis_is_above_its_error(data, damping, cleanup):
    dense = Dense(K, M, **DATA[data], **DAMPINGS[damping])
    assert (bound_over_error(dense, 12, cleanup) >= 1).all()


@pytest.mark.parametrize("norm", Norm)
@pytest.mark.parametrize("data", ["step on a free bar", "blows", "start"])
def test_it_does_not_grow_with_the_time_for_which_a_sudden_load_rings(data, norm, cleanup):
    ratio = bound_over_error(Dense(K, M, T=6.0, **DATA[data]), 24, cleanup, norm)[norm]
    assert 1 <= ratio <= 6


@pytest.mark.parametrize("data", ["step on a free bar", "blows", "drivers"])
def test_it_holds_whatever_ringing_is_taken_out(data, cleanup, monkeypatch):
    def at_random(self, state):
        flexible = ~self._evolution.rigid
        return np.random.default_rng(0).uniform(0, 1, (3, flexible.size)) ** 8 * flexible, 0.0

    monkeypatch.setattr(ringing.Cuts, "best", at_random)
    assert (bound_over_error(Dense(K, M, **DATA[data], ratio=0.02), 12, cleanup) >= 1).all()


def random_residual(omega, damping):
    rng, sampler = np.random.default_rng(1), Sampler(0.0, 1.0)
    record = Samples(np.linspace(0.1, 0.9, 9), rng.normal(size=9))
    forcings = [sampler.forcing(record), sampler.forcing(Impulse(0.25))]
    weights = rng.normal(size=(2, omega.size)) * [omega, np.ones(omega.size)]
    motion = Duhamel(omega, forcings, weights, 0.0, np.zeros(omega.size, complex), damping)
    residual = Residual(motion, rng.normal(size=(2, 3, omega.size, 2)), rng.normal(size=(2, 3, 2)))
    return residual, Events.of(forcings, 1.0)


def values_of(residual, events, times):
    z = residual.oscillators(times).view(float).reshape(times.size, -1, 2)
    signals = np.array([signal(times) for signal in events.signals])
    return np.einsum("irmk,tmk->irt", residual.of_state, z) + residual.of_signals @ signals


@pytest.mark.parametrize("ratio", [0.0, 0.3, 2.0])
def test_the_integrals_bound_those_of_a_fine_rule(ratio, monkeypatch):
    """The cells are far too long for the fast oscillators, and come in several stretches."""
    monkeypatch.setattr(integrals, "IN_FLIGHT", 1)
    monkeypatch.setattr(tails, "AT_ONCE", 3)
    omega = np.geomspace(5, 400, 7)
    residual, events = random_residual(omega, 2 * ratio * omega)
    nodes, steps = np.append(events.times, 1.0), np.zeros((events.times.size, 3))
    upper, lower = integrals.Integrals(residual, events, steps, 2, MPI.COMM_SELF).on(nodes)

    times, weights = composite_gauss(subdivide(nodes, np.full(nodes.size - 1, 400)), 4)
    value = values_of(residual, events, times)
    rate = values_of(residual.rate(), events, times)
    rate += residual.of_signals @ [signal.derivative()(times) for signal in events.signals]
    once = np.cumsum(weights * value, axis=-1) - weights * value / 2
    twice = np.cumsum(weights * once, axis=-1) - weights * once / 2
    squares = (np.array([rate, value, once, twice]) ** 2).sum(axis=2) * weights
    on_cells = np.sqrt(squares.reshape(4, 2, nodes.size - 1, -1).sum(axis=-1)).sum(axis=1)
    whole = np.sqrt(squares.sum(axis=-1)).sum(axis=1)
    assert (upper.on_cells >= on_cells).all()
    assert (lower.on_cells[:2] <= on_cells[:2]).all()
    assert (upper.whole >= (1 - 1e-9) * whole).all()
    assert (upper.whole <= 3 * whole).all()
    if ratio == 0.3:  # every tail is then known with its sign
        assert upper.whole[integrals.VALUE] == pytest.approx(whole[integrals.VALUE], rel=1e-9)


def test_taking_out_all_the_ringing_leaves_the_static_response():
    omega = np.array([30.0, 70.0])
    residual, events = random_residual(omega, None)
    residual = replace(residual, of_signals=0 * residual.of_signals)
    left = ringing.without_ringing(residual, events, np.ones((3, 2)), 1.0)
    times, (record, _) = np.linspace(0.01, 0.99, 24), events.signals
    z = np.outer(record.derivative()(times) + 0j, 1 / omega**2) + 1j * np.outer(
        record(times), 1 / omega
    )
    z = (z * residual.oscillators.weights[0]).view(float).reshape(times.size, -1, 2)
    found = values_of(left, Events.of(left.oscillators.forcings, 1.0), times)
    assert found == pytest.approx(np.einsum("irmk,tmk->irt", residual.of_state, z), abs=1e-10)


def test_the_rows_of_modal_damping_add_up_to_the_cauchy_kernel():
    omega = np.geomspace(1e-2, 1e5, 150)
    rows = _cauchy_factors(omega, omega > 0, 1 / omega)
    kernel = 1 / np.add.outer(np.append(0.0, np.geomspace(1e-4, 1e8, 30)), omega)
    left, x = np.ones(len(kernel)), 1 / kernel[:, 0] - omega[0]
    for row, after in zip(rows, [*rows[1:], 0 * rows[0]], strict=True):
        pole = omega[np.where(after == 0, np.abs(row) * omega, 0).argmax()]
        kernel -= np.outer(left * pole / (x + pole), row)
        left *= (x - pole) / (x + pole)
    assert len(rows) < omega.size
    assert np.abs(kernel * omega).max() < 1e-13


@pytest.mark.parametrize("terms", [(0, 0, 0.05), (2.0, 0.01, 0), (0, 0.02, 0), (1.0, 0.3, 0.7)])
def test_the_gain_is_above_the_norm_of_each_fraction(terms, cleanup):
    damping, steps = Damping(*terms), 150
    gain = gain_of(replace(Dense(K, M).system(cleanup), damping=damping))
    lags = np.subtract.outer(np.arange(steps), np.arange(steps))
    omega = np.geomspace(0.1, 60, 12)
    c, blow = damping.of_modes(omega), Sampler(0.0, 1.0).forcing(Impulse(0.0))
    z = Duhamel(omega, [blow], np.ones((1, 12)), 0.0, 0j * omega, c)(
        np.arange(1, steps + 1) / steps
    )
    for kernel in (omega * z.real).T, (omega * z.imag).T:
        norms = np.linalg.norm(kernel[:, lags] * (lags >= 0) / steps, 2, axis=(1, 2))
        assert norms.max() <= gain
