"""The names and the contents of files for ParaView."""

import os
import resource
import shutil
import subprocess
import xml.etree.ElementTree as ET
from pathlib import Path

import basix.ufl
import numpy as np
import pytest
from dolfinx import fem

from tests.support.meshes import patch
from tests.support.ranks import command, environment
from tests.support.vtk_files import read_frames
from tests.support.waves import box
from tmu_fem.space import fields
from tmu_fem.space.output.paraview import write_series

LINE = fem.functionspace(box(1, 2), ("P", 1))
FAILED_WRITES = Path(__file__).with_name("failed_writes.py")


def write(path, V, *values):
    functions = [fields.interpolate(V, value, "u") for value in values]
    write_series(path, [(float(k), [u]) for k, u in enumerate(functions)])


def read(path):
    """Return the points and the values in each frame of a .pvd file."""
    return [(frame["x"], frame["f"]) for frame in read_frames(path)]


def test_series_of_any_name_keep_their_own_frames(tmp_path):
    stems = [
        "wave",
        "wave1",
        "wave10",
        "wave_p0_",
        "c1.5",
        "c1.6",
        "wave.pvd",
        "é 波 & <'\">",
        "a:b",
    ]
    for k, stem in enumerate(stems):
        for suffix in ("pvd", "xdmf", "bp"):
            write(tmp_path / f"{stem}.{suffix}", LINE, k, k + 0.5)
    heavy = set()
    for k, stem in enumerate(stems):
        assert [u.mean() for _, u in read(tmp_path / f"{stem}.pvd")] == pytest.approx([k, k + 0.5])
        items = ET.parse(tmp_path / f"{stem}.xdmf").iter("DataItem")
        heavy |= {tmp_path / item.text.split(":")[0] for item in items}
        assert (tmp_path / f"{stem}.bp").is_dir()
    assert heavy == set(tmp_path.glob("*.h5")) and len(heavy) == len(stems)


def test_a_shorter_series_leaves_no_old_frames(tmp_path):
    write(tmp_path / "u1.pvd", LINE, 7, 8)
    write(tmp_path / "u.pvd", LINE, 1, 2, 3)
    write(tmp_path / "u.pvd", LINE, 4)
    assert len(list(tmp_path.iterdir())) == 5 + 3
    assert read(tmp_path / "u.pvd")[0][1] == pytest.approx(4)


@pytest.mark.parametrize(
    ("value", "written"),
    [([[1, 2], [3, 4]], [1, 2, 0, 3, 4, 0, 0, 0, 0]), ([1, 2, 3, 4], [1, 2, 3, 4])],
)
def test_components_are_where_vtk_expects_them(tmp_path, value, written):
    write(
        tmp_path / "u.pvd", fem.functionspace(box(2, 1), ("P", 1, np.shape(value))), np.array(value)
    )
    assert read(tmp_path / "u.pvd")[0][1] == pytest.approx(np.tile(written, (4, 1)))


def test_a_macro_element_keeps_its_inner_nodes(tmp_path):
    V = fem.functionspace(box(1, 1), basix.ufl.element("iso", "interval", 1))
    write(tmp_path / "u.pvd", V, lambda x: abs(x[0] - 0.5))
    assert sorted(read(tmp_path / "u.pvd")[0][1].ravel()) == pytest.approx([0, 0.5, 0.5])


@pytest.mark.parametrize("variant", ["equispaced", "gll_warped"])
def test_cubic_meshes_are_written(tmp_path, variant):
    V = fem.functionspace(patch("triangle", 3, variant=variant), ("P", 3))
    for suffix in ("pvd", "xdmf"):
        write(tmp_path / f"u.{suffix}", V, lambda x: x[0] + 2 * x[1])
    x, u = read(tmp_path / "u.pvd")[0]
    assert u.ravel() == pytest.approx(x @ [1, 2, 0], abs=1e-12)
    assert ET.parse(tmp_path / "u.xdmf").find(".//Attribute/DataItem").get("Dimensions") == "49 1"


def test_pyramids_are_linear_in_vtk_and_refused_in_xdmf(tmp_path):
    V = fem.functionspace(patch("pyramid"), ("P", 2))
    with pytest.raises(ValueError, match="pyramid cells of degree 1 to .xdmf"):
        write(tmp_path / "u.xdmf", V, 1.0)
    assert not list(tmp_path.iterdir())
    write(tmp_path / "u.pvd", V, lambda x: x[2])
    x, u = read(tmp_path / "u.pvd")[0]
    assert len(x) == 9 and u.ravel() == pytest.approx(x[:, 2], abs=1e-12)


@pytest.mark.parametrize("ranks", [1, 3])
def test_a_failed_write_raises_on_every_rank_and_keeps_the_series(script, tmp_path, ranks):
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    try:
        assert script(FAILED_WRITES, str(tmp_path), ranks=ranks) == "all kept\n"
    finally:  # one rank is this process, and a failure may leave it unable to write
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


def test_a_full_disk_keeps_the_series(tmp_path):
    mount = 'mount -t tmpfs -o size=2m none "$0" && exec "$@"'
    on_small_disk = ["unshare", "-rm", "sh", "-c", mount, tmp_path]
    if not shutil.which("unshare") or subprocess.run([*on_small_disk, "true"]).returncode:
        pytest.skip("no small disk can be mounted here")
    words = [*on_small_disk, *command(FAILED_WRITES, tmp_path, "full", ranks=2)]
    run = subprocess.run(words, env=environment(), capture_output=True, text=True, timeout=120)
    assert (run.returncode, run.stdout) == (0, "all kept\n"), run.stderr


@pytest.mark.parametrize(("suffix", "moves"), [("pvd", 11), ("xdmf", 3), ("bp", 2)])
def test_a_move_that_fails_is_undone(tmp_path, monkeypatch, suffix, moves):
    def contents():
        return {path: path.is_file() and path.read_bytes() for path in tmp_path.rglob("*")}

    def replace(source, target, true_replace=os.replace):
        if next(countdown, None) == 0:
            raise OSError(28, "No space left on device")
        true_replace(source, target)

    write(tmp_path / f"u.{suffix}", LINE, 1, 2, 3)
    before = contents()
    monkeypatch.setattr(os, "replace", replace)
    for failing in range(moves):
        countdown = iter(range(failing, -1, -1))
        with pytest.raises(OSError, match="No space"):
            write(tmp_path / f"u.{suffix}", LINE, 4, 5)
        assert contents() == before
