"""What a `WaveSolution` gives: traces at receivers, energies and files."""

import xml.etree.ElementTree as ET

import numpy as np
import pytest
from dolfinx import fem

from tests.support.meshes import ring
from tests.support.waves import box
from tmu_fem import (
    PointSource,
    WaveProblem,
    solve_wave,
)


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_points_in_a_hole_are_refused_unless_they_are_at_its_edge(cell, degree):
    V = fem.functionspace(ring(cell, degree), ("P", 2))
    sol = solve_wave(WaveProblem(V, T=1, u0=lambda x: x[0] + 3 * x[1]), tol=1e-2)
    edge = np.array([np.cos(np.pi / 8), np.sin(np.pi / 8)]) * (np.cos(np.pi / 8), 1)[degree - 1]
    points = np.outer([1, 1 + 1e-6, 1.5, 2], edge)
    assert sol.at(points, 0.0) == pytest.approx(points @ [1, 3], abs=1e-12)
    moved = sol.at(np.outer([1 - 1e-6, 0.97, 2 + 1e-6, 2.1], edge), 0.0)
    assert moved == pytest.approx(np.outer([1, 1, 2, 2], edge) @ [1, 3], abs=1e-10)
    for outside in (edge * 0.8, edge * 2.25, [0, 0]):
        with pytest.raises(ValueError, match="receiver at .* is outside the mesh"):
            sol.at([[1.5, 0], outside], [0.5])
        with pytest.raises(ValueError, match="point source at .* is outside the mesh"):
            solve_wave(WaveProblem(V, T=1, sources=[PointSource(outside, 1.0)]))


@pytest.fixture(scope="module")
def drift():
    """The vector field u = t (1, 2)."""
    V = fem.functionspace(box(2, 3), ("P", 3, (2,)))
    return solve_wave(WaveProblem(V, T=2, v0=(1, 2)))


def test_results_have_the_documented_shapes(drift):
    traces = drift.at([[0, 0], [1, 1], [0.5, 0.2]], [2, 0.5])
    assert traces == pytest.approx(np.tile([[2, 4], [0.5, 1]], (3, 1, 1)))
    assert drift.at(np.empty((0, 2)), [1]).shape == (0, 1, 2)
    assert drift.at([[0, 0]], []).shape == (1, 0, 2)
    assert drift.energy(1) == pytest.approx(2.5) and drift.energy([[0], [1]]).shape == (2, 1)
    for call, cause in (
        (lambda: drift(2.1), "outside the interval"),
        (lambda: drift([0, 1]), "one time"),
        (lambda: drift.at([[0, 0, 1]], [1]), r"shape \(n, 2\)"),
        (lambda: drift.write("u.txt", [0]), "must end in"),
        (lambda: drift.write("u.pvd", [1, 0]), "increasing"),
    ):
        with pytest.raises(ValueError, match=cause):
            call()


def test_write_makes_one_series_with_one_name_per_field(drift, tmp_path):
    for _ in range(2):
        for suffix in ("pvd", "xdmf", "bp"):
            drift.write(tmp_path / "new" / f"u.{suffix}", [0, 0.5, 2])
    frames = ET.parse(tmp_path / "new/u.pvd").findall(".//DataSet")
    assert [float(frame.get("timestep")) for frame in frames] == [0, 0.5, 2]
    piece = ET.parse(tmp_path / "new" / frames[1].get("file")).find(".//Piece").get("Source")
    arrays = ET.parse(tmp_path / "new" / piece).findall(".//PointData/DataArray")
    values = {array.get("Name"): np.array(array.text.split(), float) for array in arrays}
    assert values["displacement"].reshape(-1, 3) == pytest.approx(np.tile([0.5, 1, 0], (100, 1)))
    assert values["velocity"].max() == pytest.approx(2)
    names = [field.get("Name") for field in ET.parse(tmp_path / "new/u.xdmf").iter("Attribute")]
    assert sorted(names) == ["displacement"] * 3 + ["velocity"] * 3
    assert not list((tmp_path / "new").glob("tmp*"))
