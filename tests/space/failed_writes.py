"""Writes that fail, on any ranks. Run with a folder, and "full" if it is a small disk."""

import os
import resource
import signal
import sys
from contextlib import contextmanager
from pathlib import Path

from mpi4py import MPI

import pytest
from dolfinx import fem, mesh

from tmu_fem.space.output.paraview import write_series

comm, folder = MPI.COMM_WORLD, Path(sys.argv[1])
u = fem.Function(fem.functionspace(mesh.create_unit_square(comm, 16, 16), ("P", 1)), name="u")
UNLIMITED = resource.getrlimit(resource.RLIMIT_FSIZE)


def frames(value, fault=None, at=0, rank=0):
    for number in range(3):
        if fault and (number, comm.rank) == (at, rank):
            fault()
        u.x.array[:] = value + number / 7
        yield float(number), [u]


def contents():
    comm.barrier()
    found = {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}
    comm.barrier()
    return {path: content for path, content in found.items() if path.name != "ballast"}


@contextmanager
def nothing_lost(kind, match=None):
    before = contents()
    with pytest.raises(kind, match=match):
        yield
    resource.setrlimit(resource.RLIMIT_FSIZE, UNLIMITED)
    assert contents() == before


def limit(size):
    return lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (size, UNLIMITED[1]))


def fill_disk(spare):
    disk = os.statvfs(folder)
    (folder / "ballast").write_bytes(bytes(max(disk.f_bavail * disk.f_frsize - spare, 0)))


def on_a_full_disk(path):
    for at, spare in [(0, 0), (0, 4096), (0, 30_000), (1, 0), (2, 4096)]:
        with nothing_lost(OSError, f"No space.*{path.name}"):
            write_series(path, frames(2, lambda spare=spare: fill_disk(spare), at))
        if comm.rank == 0:
            (folder / "ballast").unlink()


def on_one_rank(path, rank):
    for at, size in [(0, 0), (0, 3000), (2, 3000)]:
        with nothing_lost(OSError, f"too large.*{path.name}"):
            write_series(path, frames(2, limit(size), at, rank))
    with nothing_lost(SystemExit):
        write_series(path, frames(2, sys.exit, 1, rank))
    with nothing_lost(KeyboardInterrupt):
        write_series(path, frames(2, lambda: signal.raise_signal(signal.SIGINT), 2, rank))
    with nothing_lost(ValueError, "path must be"):
        write_series(None if comm.rank == rank else path, frames(2))


signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
for suffix in ("pvd", "xdmf", "bp"):
    path = folder / f"a.{suffix}"
    write_series(path, frames(1))
    if "full" in sys.argv:
        on_a_full_disk(path)
    else:
        for rank in {0, comm.size - 1}:
            on_one_rank(path, rank)
    old = contents()
    limit(300_000)()  # about three times the largest file
    write_series(path, frames(3))
    resource.setrlimit(resource.RLIMIT_FSIZE, UNLIMITED)
    new = contents()
    assert new.keys() == old.keys() and new != old
if comm.rank == 0:
    print("all kept")
