"""Natural modes against closed forms, and against a dense SVD of the strains."""

import xml.etree.ElementTree as ET

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import tmu_fem as tf
from tests.support.structures import Body, steel_strip
from tmu_fem.structures import eigenpairs


def line(cells, degree=1):
    return fem.functionspace(mesh.create_unit_interval(MPI.COMM_SELF, cells), ("Lagrange", degree))


def of_linear_elements(cells, count):
    """Return ω² of a free string."""
    half = np.sin(np.pi * np.arange(count) / (2 * cells)) ** 2
    return 12 * cells**2 * half / (3 - 2 * half)


@pytest.mark.parametrize(
    ("kind", "cells", "slenderness", "held", "spring", "count"),
    [
        ("string", 6, 1.0, False, 0.0, None),
        ("string", 60, 1.0, False, 1e-6, 3),
        ("beam", 8, 1e-3, True, 0.0, None),
        ("beam", 40, 1e-4, False, 0.0, 6),
        ("beam", 60, 1e-5, True, 0.0, 2),
        ("plate", 12, 1e-2, False, 0.0, 2),
        ("plate", 12, 1e-3, False, 0.0, 9),
        ("block", 4, 0.1, False, 0.0, 13),
    ],
)
def test_steel_bodies_meet_dense_modes(kind, cells, slenderness, held, spring, count):
    body = Body(kind, cells, 2.0, 210e9, 7850.0, slenderness, held, spring)
    count = count or body.omega.size
    modes = tf.natural_modes(body.problem(None), count)
    rounding = 1e-15 * body.omega[-1] * (body.omega[:count] > 0)  # of the SVD
    assert (np.abs(modes.omega - body.omega[:count]) <= 1e-9 * modes.omega + rounding).all()
    shapes = np.array([shape.x.array for shape in modes.shapes])
    assert shapes @ body.M @ shapes.T == pytest.approx(np.eye(count), abs=1e-11)
    mixing = shapes @ body.M @ body.modes
    is_other = np.abs(np.subtract.outer(modes.omega, body.omega)) > 1e-2 * modes.omega[:, None]
    assert np.abs(mixing[is_other]).max() < 1e-6


def test_a_foil_has_the_frequencies_and_masses_of_euler_and_bernoulli():
    problem, _ = steel_strip(1e-5, 100)
    modes = tf.natural_modes(problem, 2)
    roots = np.array([1.8751040687, 4.694091133])
    expected = roots**2 * 1e-5 * np.sqrt(210e9 / 7850 / 12) / (2 * np.pi)
    assert modes.frequency == pytest.approx(expected, rel=1e-6)
    shares = (2 * (np.cosh(roots) + np.cos(roots)) / (np.sinh(roots) + np.sin(roots)) / roots) ** 2
    assert modes.effective_mass((3, 0)) == pytest.approx(7850 * 1e-5 * shares, rel=1e-5)
    assert modes.effective_mass(lambda x: (2 + 0 * x[0], 0)) == pytest.approx(
        4 * modes.effective_mass((1, 0))
    )


@pytest.mark.parametrize("count", [3, 12, 20, 40, 61])
@pytest.mark.parametrize("penalty", [1e16, 1e30])
def test_a_penalty_holds_like_a_wall(penalty, count):
    V = line(60)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    stiffness = u.dx(0) * v.dx(0) * ufl.dx + fem.Constant(V.mesh, penalty) * u * v * ufl.ds
    omega = tf.natural_modes(tf.WaveProblem(V, stiffness=stiffness), count).omega
    assert omega[:59] ** 2 == pytest.approx(of_linear_elements(60, 60)[1:][:count], rel=1e-11)


def test_modes_that_crowd_on_a_stiff_bed():
    V = line(1000)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    stiffness = (u.dx(0) * v.dx(0) + fem.Constant(V.mesh, 1e7) * u * v) * ufl.dx
    omega = tf.natural_modes(tf.WaveProblem(V, stiffness=stiffness), 3).omega
    assert omega**2 - 1e7 == pytest.approx(of_linear_elements(1000, 3), abs=1e-5)


def test_the_count_finds_a_mode_that_the_search_has_missed(monkeypatch):
    class Even:
        """Vectors without the modes that are odd about the middle."""

        def normal(self, size):
            return np.cos(2 * np.pi * next(waves) * V.tabulate_dof_coordinates()[:, 0])

    def blind_at_first(search, count):
        search._random = np.random.default_rng(0) if found else Even()
        found.append(converge(search, count))
        return found[-1]

    V, waves, found, converge = line(50), iter(range(9)), [], eigenpairs.Davidson.converge
    monkeypatch.setattr(eigenpairs.Davidson, "converge", blind_at_first)
    expected = of_linear_elements(50, 5)
    assert tf.natural_modes(tf.WaveProblem(V), 3).omega ** 2 == pytest.approx(expected[:3])
    assert found[0] == pytest.approx(expected[::2], abs=1e-9)


def test_edge_elements_have_a_mode_of_zero_for_each_gradient():
    V = fem.functionspace(mesh.create_unit_square(MPI.COMM_SELF, 4, 4), ("N1curl", 1))
    stiffness = ufl.curl(ufl.TrialFunction(V)) * ufl.curl(ufl.TestFunction(V)) * ufl.dx
    omega = tf.natural_modes(tf.WaveProblem(V, stiffness=stiffness), 25).omega
    assert not omega[:24].any()
    assert omega[24] == pytest.approx(np.sqrt(2) * np.pi, rel=0.02)


def test_each_mode_is_a_frame(tmp_path):
    modes = tf.natural_modes(tf.WaveProblem(line(4)), 3)
    modes.write(tmp_path / "modes.pvd")
    frames = ET.parse(tmp_path / "modes.pvd").iter("DataSet")
    assert [float(frame.get("timestep")) for frame in frames] == [1, 2, 3]
    arrays = ET.parse(tmp_path / "modes.pvd.000001.p0.vtu").iter("DataArray")
    (text,) = (array.text for array in arrays if array.get("Name") == "shape")
    assert sorted(map(float, text.split())) == pytest.approx(sorted(modes.shapes[1].x.array))


def test_refusals():
    V = line(4)
    for data, count, cause in [
        ({}, 0, "count"),
        ({}, 2.5, "count"),
        ({}, 6, "limit of 5 modes"),
        ({"damping": tf.PML([[0.25], [0.75]])}, 1, "PML"),
        ({"extra": lambda t, u, du, v: u * v * ufl.dx}, 1, "extra"),
    ]:
        with pytest.raises(ValueError, match=cause):
            tf.natural_modes(tf.WaveProblem(V, **data), count)
    modes = tf.natural_modes(tf.WaveProblem(V), 1)
    for direction, cause in [(0.0, "not be zero"), ((1, 0), "value shape")]:
        with pytest.raises(ValueError, match=cause):
            modes.effective_mass(direction)
