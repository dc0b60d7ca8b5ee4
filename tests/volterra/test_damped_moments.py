"""The damped kernel, with every regime in one batch."""

import numpy as np
import pytest

from tests.support.doubling import damped_cells
from tmu_fem import Impulse, WeakDerivative
from tmu_fem.volterra.duhamel import Duhamel
from tmu_fem.volterra.forcing import Forcing, Sampler
from tmu_fem.volterra.panels import Panels

OMEGA, C = np.transpose(
    [
        *[(omega, 0.0) for omega in (1e-12, 8 * np.pi, 300)],  # 8π: one period to a cell
        *[(omega, 0.1 * omega) for omega in (1e-12, 15, 17, 90, 1e5)],
        *[(omega, 1.89 * omega) for omega in (17, 200)],
        *[(omega, 2 * omega) for omega in (1e-12, 3, 17, 500, 1e9)],
        *[(30, 60 * ratio) for ratio in (0.951, 1 - 1e-13, 1 + 1e-13, 1.019, 1.021, 3)],
        *[(omega, c) for omega in (0, 1e-12) for c in (1e-7, 0.9, 1.1, 40, 1e12)],
        *[(1, 3000), (3000, 1e5), (1e6, 1e12), (1e9, 1e12), (560, 1142)],
    ]
)
NODES = np.array([0, 0.25, 0.25 + 2**-16, 0.75 + 2**-16])
F, G, KICK = (1, -2, 3), (0.5, 1, -1), 2.0


def panel(coefficients):
    polynomial = np.polynomial.Polynomial(coefficients)
    series = polynomial.convert([0, 1], np.polynomial.Legendre).coef
    return Panels(np.array([0.0, 1.0]), series[:, None])


@pytest.fixture(scope="module")
def batch():
    forcing = Forcing(panel(F), panel(G), np.array([[NODES[1], KICK]]))
    return Duhamel(OMEGA, [forcing], np.ones((1, OMEGA.size)), 0.0, -1 + 0.3j * OMEGA, C)


@pytest.fixture(scope="module")
def exact(batch):
    cases = zip(OMEGA, C, batch.initial, strict=True)
    return [damped_cells(omega, c, F, G, KICK, y, NODES, 9) for omega, c, y in cases]


@pytest.mark.parametrize("degree", [1, 4, 9])
def test_real_and_imaginary_parts_each_keep_their_digits(batch, exact, degree):
    moments, values = batch.moments(NODES, degree), batch(NODES[1:])
    for k, (ends, series, rests) in enumerate(exact):
        for i, part in enumerate((np.real, np.imag)):
            size, case = np.abs(part(series)).max(), (OMEGA[k], C[k], part.__name__)
            own = part(moments.series[..., k])
            assert own == pytest.approx(part(series[: degree + 1]), abs=2e-13 * size), case
            root, floor = np.sqrt(moments.rests[:, k, i]), 1e-14 * size
            expected = np.sqrt(np.abs(rests[degree, :, i]))
            assert root == pytest.approx(expected, rel=1e-11, abs=floor), case
            floor = 1e-13 * size + 1e-15 * (part is np.real)  # z = g + y, and g is about 1
            assert part(values[:, k]) == pytest.approx(part(ends), abs=floor), case


def test_a_hundred_thousand_pieces_add_no_error(batch, exact):
    some = np.flatnonzero(OMEGA == 30)
    times = np.union1d(np.linspace(0, NODES[-1], 100_000)[1:], NODES[1:])
    values = batch[some](times)[np.searchsorted(times, NODES[1:])]
    assert values == pytest.approx(np.transpose([exact[k][0] for k in some]), abs=1e-14)


def test_ringing_is_the_oscillation_that_is_left():
    omega, c = np.full(5, 1e4), np.array([0, 8, 400, 2e4, 1e6])
    forcing = Sampler(0, 1).forcing(Impulse(0, 2) + WeakDerivative(1.0))
    times = np.array([0.01, 0.3, 0.9])
    ringing = Duhamel(omega, [forcing], np.ones((1, 5)), 0, np.zeros(5, complex), c).ringing(times)
    assert ringing[:, :3] == pytest.approx(9 * np.exp(-np.outer(times, c[:3])), rel=0.01)
    assert not ringing[:, 3:].any()
