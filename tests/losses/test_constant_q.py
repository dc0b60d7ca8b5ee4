"""Waves under attenuation against Kjartansson's modulus, in SI units and beside a PML."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import tmu_fem as tf
from tests.support.waves import interpolant

RHO, SPEED, PULSE = 2000.0, 1500.0, tf.Ricker(10)
T, BAND, BOX = 1.0, (1.0, 40.0), [-150.0, 750.0]
TIMES = np.arange(2048) / 256  # of the Fourier series, which is damped so that it does not wrap
SEEN, DECAY = TIMES <= T, 1.5
P = DECAY + 2j * np.pi * np.fft.rfftfreq(TIMES.size, TIMES[1])


def modulus(Q, band=BAND):
    """Kjartansson's, at the Laplace variables P, with a real part of 1 in the band's middle."""
    middle = 2 * np.pi * np.sqrt(band[0] * band[1])
    return np.hypot(1, 1 / Q) * (P / middle) ** (2 / np.pi * np.arctan(1 / Q))


def in_time(transfer):
    spectrum = np.fft.rfft(PULSE(TIMES) * np.exp(-DECAY * TIMES))
    return (np.fft.irfft(transfer * spectrum) * np.exp(DECAY * TIMES))[SEEN]


def plane_wave(distance, c):
    """The velocity under a point force on an endless line."""
    return np.exp(-P * distance / c) / (2 * RHO * c)


def misfit(sol, x, transfer, component=...):
    trace, exact = sol.at([[x]], TIMES[SEEN], derivative=1)[0].T[component], in_time(transfer)
    return np.abs(trace - exact).max() / np.abs(exact).max()


def line(shape=()):
    domain = mesh.create_interval(MPI.COMM_WORLD, 32, [-300, 900])
    V = fem.functionspace(domain, ("Lagrange", 5, shape))
    return V, ufl.TrialFunction(V), ufl.TestFunction(V)


def shot(V, stiffness, *losses, direction=None):
    mass = RHO * ufl.inner(ufl.TrialFunction(V), ufl.TestFunction(V)) * ufl.dx
    source, damping = tf.PointSource(0.0, PULSE, direction), [*losses, tf.PML(BOX)]
    problem = tf.WaveProblem(
        V, T=T, stiffness=stiffness, mass=mass, damping=damping, sources=source
    )
    return tf.solve_wave(problem, tol=1e-4)


@pytest.mark.parametrize(
    ("Q", "band", "x"),
    [
        (2, (0.1, 40), 75),
        (30, BAND, 600),
        (30, (1e-3, 1e3), 600),
        (100, (5, 20), 600),
        (1e4, BAND, 600),
    ],
)
def test_a_pulse_meets_the_closed_form(Q, band, x):
    V, u, v = line()
    sol = shot(V, RHO * SPEED**2 * u.dx(0) * v.dx(0) * ufl.dx, tf.Attenuation(Q, band))
    assert misfit(sol, x, plane_wave(x, SPEED * np.sqrt(modulus(Q, band)))) < 1e-2


@pytest.mark.parametrize("kind", ["callable", "expression", "function"])
def test_a_jump_in_q_reflects_and_transmits(kind, near=np.inf, far=4.0):
    V, u, v = line()

    def Q(x):
        return np.where(x[0] < 300, near, far)

    if kind == "expression":
        Q = ufl.conditional(ufl.SpatialCoordinate(V.mesh)[0] < 300, near, far)
    elif kind == "function":
        Q = interpolant(fem.functionspace(V.mesh, ("DG", 0)), Q)
    sol = shot(V, RHO * SPEED**2 * u.dx(0) * v.dx(0) * ufl.dx, tf.Attenuation(Q, BAND))
    c1, c2 = (SPEED * np.sqrt(modulus(Q)) for Q in (near, far))
    echo = (c1 - c2) / (c1 + c2)
    assert misfit(sol, 150, plane_wave(150, c1) + echo * plane_wave(450, c1)) < 2e-3
    assert misfit(sol, 450, (1 + echo) * plane_wave(300, c1) * np.exp(-P * 150 / c2)) < 1e-2


def test_shear_and_compression_have_their_own_q():
    V, u, v = line((2,))
    mu, kappa, slopes = RHO * SPEED**2, 2 * RHO * SPEED**2, ufl.elem_mult(u.dx(0), v.dx(0))
    shear, compression = mu * (4 / 3 * slopes[0] + slopes[1]) * ufl.dx, kappa * slopes[0] * ufl.dx
    losses = tf.Attenuation(15, BAND, shear), tf.Attenuation(60, BAND, compression)
    sol = shot(V, shear + compression, *losses, direction=[1, 1])
    moduli = kappa * modulus(60) + 4 / 3 * mu * modulus(15), mu * modulus(15)
    for component, own in enumerate(moduli):
        assert misfit(sol, 600, plane_wave(600, np.sqrt(own / RHO)), component) < 1e-2


def measured_modulus(Q, band, varies):
    """Without inertia, the response of a rod's tip is the inverse of the modulus."""
    V = fem.functionspace(mesh.create_unit_interval(MPI.COMM_WORLD, 2), ("Lagrange", 1))
    problem = tf.WaveProblem(
        V,
        c=1e8,
        bcs=fem.dirichletbc(0.0, fem.locate_dofs_geometrical(V, lambda x: x[0] == 0), V),
        sources=tf.PointSource(1.0, 1e16),
        damping=tf.Attenuation(fem.Constant(V.mesh, float(Q)) if varies else Q, band),
    )
    return 1 / tf.solve_harmonic(problem, np.geomspace(*band, 21), tol=1e-10).at([[1.0]])[0]


@pytest.mark.parametrize("band", [(9, 11), BAND, (1e-3, 1e3)])
@pytest.mark.parametrize(("Q", "varies"), [(2, 0), (7, 0), (1e6, 0), (5, 1), (50, 1), (1e6, 1)])
def test_a_rod_has_its_q_throughout_the_band(Q, band, varies):
    found = measured_modulus(Q, band, varies)
    assert found.real / found.imag == pytest.approx(Q, rel=1e-2 if varies else 4e-3)
    assert found[10].real == pytest.approx(1.0, rel=1e-6)


def test_a_field_of_q_that_is_missed_gives_a_warning():
    with pytest.warns(tf.AccuracyWarning, match="falls to 2.3, is off by up to 5.5%"):
        found = measured_modulus(2.3, (1e-3, 1e3), varies=True)
    assert np.abs(found.imag / found.real * 2.3 - 1).max() == pytest.approx(0.055, abs=2e-3)


def test_a_mesh_adapts_to_a_lossy_wave():
    """The part's rule is too coarse for the next degree, like that of the stiffness."""

    def build(V):
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        stiffness = SPEED**2 * u.dx(0) * v.dx(0) * ufl.dx(metadata={"quadrature_degree": 4})
        damping = tf.Attenuation(10, BAND, stiffness)
        source = tf.PointSource(0.0, lambda t: PULSE(t) / RHO)
        return tf.WaveProblem(V, T=T, stiffness=stiffness, damping=damping, sources=source)

    sol = tf.adapt_wave(build, fem.functionspace(line()[0].mesh, ("Lagrange", 3)), tol=1e-2)
    echoes = (plane_wave(path, SPEED * np.sqrt(modulus(10))) for path in (450, 1050, 1350))
    assert misfit(sol, 450, sum(echoes)) < 1e-2
