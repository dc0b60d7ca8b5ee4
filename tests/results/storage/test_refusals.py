"""A file that cannot be trusted is refused, and a save that fails loses nothing."""

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import fem, mesh

from tests.support.waves import box, wall
from tmu_fem import Source, WaveProblem, read_solution, solve_wave
from tmu_fem.results.storage import factors

V = fem.functionspace(box(1, 4), ("P", 3))


@pytest.fixture(scope="module")
def sol():
    return solve_wave(WaveProblem(V, T=1.0, bcs=wall(V), sources=Source(1.0, np.cos)), tol=1e-3)


@pytest.fixture
def path(sol, tmp_path):
    sol.save(tmp_path / "kept.npz")
    return tmp_path / "kept.npz"


def test_a_file_is_refused_wherever_it_is_cut(path):
    whole = path.read_bytes()
    for size in np.linspace(0, len(whole) - 1, 40).astype(int):
        path.write_bytes(whole[:size])
        with pytest.raises(ValueError, match="cut short"):
            read_solution(path, V)


def test_a_changed_byte_is_refused_or_harmless(sol, path):
    whole, refused = path.read_bytes(), 0
    for place in np.random.default_rng(0).integers(len(whole), size=150):
        path.write_bytes(whole[:place] + bytes([whole[place] ^ 0x11]) + whole[place + 1 :])
        try:
            read = read_solution(path, V)
        except ValueError as error:
            refused += "cannot read" in str(error)
        else:
            assert read(0.7).x.array == pytest.approx(sol(0.7).x.array, abs=1e-14)
            assert read.reaction(wall(V), 0.7) == pytest.approx(sol.reaction(wall(V), 0.7))
    assert refused > 75


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"version": 2}, "version 2"),
        ({"format": "other"}, "no file of sol.save"),
        ({"0/omega": np.ones(99)}, "wrong type, shape or values"),
        ({"scale": np.nan}, "wrong type, shape or values"),
        ({"norm": np.array([{}], object)}, "allow_pickle"),
        ({"windows": 10**15}, "damaged"),
        ({"windows": 0}, "damaged"),
    ],
)
def test_other_contents_are_refused(path, change, cause):
    with np.load(path) as file:
        arrays = dict(file)
    np.savez(path, **arrays | change)
    with pytest.raises(ValueError, match=cause):
        read_solution(path, V)


def test_another_space_is_refused(path):
    longer = mesh.create_interval(MPI.COMM_WORLD, 4, [0.0, 1.001])
    spaces = [(V.mesh, ("P", 2)), (V.mesh, ("DG", 3)), (V.mesh, ("P", 3, (2,)))]
    for domain, element in [*spaces, (box(1, 5), ("P", 3)), (longer, ("P", 3))]:
        with pytest.raises(ValueError, match="belongs to another space"):
            read_solution(path, fem.functionspace(domain, element))
    with pytest.raises(ValueError, match="V must be"):
        read_solution(path, V.mesh)
    with pytest.raises(FileNotFoundError):
        read_solution(path.with_name("absent"), V)


def test_a_failed_save_keeps_the_old_file(sol, path, monkeypatch):
    def fail(*_):
        raise OSError("No space left on device")

    whole = path.read_bytes()
    monkeypatch.setattr(factors, "write_window", fail)
    with pytest.raises(OSError, match="No space"):
        sol.save(path)
    assert path.read_bytes() == whole
    assert list(path.parent.iterdir()) == [path]
