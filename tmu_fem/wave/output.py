"""Write functions for ParaView. Existing files are replaced only by complete ones."""

import itertools
import os
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from mpi4py import MPI

import basix.ufl
import dolfinx
import ufl
from dolfinx import fem, io

from tmu_fem import parallel
from tmu_fem.wave import fields

Frame = tuple[float, list[fem.Function]]


def write_series(path: str | os.PathLike[str], frames: Iterable[Frame]) -> None:
    """Write frames (time, named functions on one space) as one time series. Collective."""
    frames = iter(frames)
    first = next(frames)
    V, path = first[1][0].function_space, Path(path)
    suffixes = (".pvd", ".xdmf", ".bp") if dolfinx.has_adios2 else (".pvd", ".xdmf")
    if path.suffix not in suffixes:
        raise ValueError(f"cannot write {path}: the name must end in {' or '.join(suffixes)}")
    space = _drawable(V, path.suffix)
    outputs = [fem.Function(space, name=u.name) for u in first[1]]

    with _draft(path, V.mesh.comm) as draft:
        _write(draft, itertools.chain([first], frames), outputs)


def _write(path: Path, frames: Iterable[Frame], outputs: list[fem.Function]) -> None:
    """The file object must not outlive this call: a `VTKFile` writes again when it is freed."""
    space = outputs[0].function_space
    with _open(path, outputs) as file:
        if path.suffix == ".xdmf":
            file.write_mesh(space.mesh)
        for time, functions in frames:
            for output, u in zip(outputs, functions, strict=True):
                output.x.array[:] = fields.interpolate(space, u, u.name).x.array
            if path.suffix == ".bp":
                file.write(time)
            for part in {".pvd": [outputs], ".xdmf": outputs}.get(path.suffix, []):
                file.write_function(part, time)


def _drawable(V: fem.FunctionSpace, suffix: str) -> fem.FunctionSpace:
    """Return a Lagrange space that the format can hold."""
    element = V.ufl_element()
    if suffix == ".xdmf":
        return fem.functionspace(V.mesh, ("P", V.mesh.geometry.cmaps[0].degree, V.value_shape))
    family = "P" if element in ufl.H1 else "DG"
    degree = max(element.embedded_superdegree, V.mesh.geometry.cmaps[0].degree)
    variant = basix.LagrangeVariant.equispaced  # where VTK has its nodes
    return fem.functionspace(
        V.mesh,
        basix.ufl.element(
            family, V.mesh.basix_cell(), degree, variant, shape=V.value_shape or None
        ),
    )


def _open(path: Path, functions: list[fem.Function]) -> Any:
    comm = functions[0].function_space.mesh.comm
    if path.suffix == ".bp":
        return io.VTXWriter(comm, path, functions, "BP4")
    return (io.VTKFile if path.suffix == ".pvd" else io.XDMFFile)(comm, path, "w")


@contextmanager
def _draft(path: Path, comm: MPI.Intracomm) -> Iterator[Path]:
    """Yield a path in a new folder beside `path`; on success, move what it holds into place."""
    folder = None
    with parallel.together(comm):
        if comm.rank == 0:
            if path.is_dir() and path.suffix != ".bp":
                raise ValueError(f"cannot write {path}: it is a folder")
            path.parent.mkdir(parents=True, exist_ok=True)
            folder = tempfile.mkdtemp(dir=path.parent)
    folder = comm.bcast(folder)
    try:
        yield Path(folder, path.name)
        comm.barrier()
        with parallel.together(comm):
            # The file that names the others comes last.
            written = os.listdir(folder) if comm.rank == 0 else []
            for name in sorted(written, key=lambda name: name == path.name):
                if Path(folder, name).is_dir() and (path.parent / name).is_dir():
                    os.replace(path.parent / name, Path(folder, "replaced"))
                os.replace(Path(folder, name), path.parent / name)
    finally:
        if comm.rank == 0:
            shutil.rmtree(folder)
