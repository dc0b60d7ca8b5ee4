"""Drive DOLFINx's three writers so that a lack of room is an `OSError` on every rank.

`VTKFile` says nothing when a write fails, so its files are checked afterwards. HDF5 and ADIOS2
hang the other ranks and abort when they are freed, so they write only once the room is there.
"""

import ctypes
import errno
import os
import traceback
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from dolfinx import fem, io
from dolfinx.mesh import Mesh

from tmu_fem.runtime import drafts
from tmu_fem.runtime import parallel

# Bytes allowed for describing an array. With them, a frame took at most 94% of its room.
_HDF5_ARRAY = 8192
_ADIOS_ARRAY = 1024  # on each rank
_ADIOS_MESH_ARRAYS = 8  # geometry, connectivity, the time, and so on
_WORD = 8  # bytes in a value or an index
_TAIL = 64  # bytes at the end of an XML file, which hold its closing tag


def write(path: Path, outputs: list[fem.Function], times: Iterable[float]) -> None:
    """Write the `outputs` as they are at each step of `times`, into a folder of their own."""
    {".pvd": _write_vtk, ".xdmf": _write_xdmf, ".bp": _write_adios}[path.suffix](
        path, outputs, times
    )


def _write_vtk(path: Path, outputs: list[fem.Function], times: Iterable[float]) -> None:
    comm = outputs[0].function_space.mesh.comm
    file = io.VTKFile(comm, path, "w")
    try:
        for number, time in enumerate(times):
            with parallel.together(comm):
                file.write_function(outputs, time)
                _require_whole(path.with_name(f"{path.stem}_p{comm.rank}_{number:06}.vtu"))
                if comm.rank == 0:
                    _require_whole(path.with_name(f"{path.stem}{number:06}.pvtu"))
    except BaseException as error:
        traceback.clear_frames(error.__traceback__)
        raise
    finally:
        del file  # it writes its index when it is freed, so no traceback may keep it
    with parallel.together(comm):
        if comm.rank == 0:
            _require_whole(path)


def _write_xdmf(path: Path, outputs: list[fem.Function], times: Iterable[float]) -> None:
    """Open the file anew for each frame: when an error comes, there may be no room to close it."""
    mesh = outputs[0].function_space.mesh
    comm, nodes = mesh.comm, mesh.geometry.index_map().size_global
    links = comm.allreduce(mesh.geometry.dofmaps[0].size)
    drafts.require_room(path.parent, _WORD * (3 * nodes + links) + 2 * _HDF5_ARRAY, comm)
    with parallel.together(comm), io.XDMFFile(comm, path, "w") as file:
        _write_mesh(file, mesh)

    frame = _bytes_of_values(outputs) + sum(_HDF5_ARRAY + 8 * len(u.name) for u in outputs)
    index = _size_of_index(path, mesh)
    for time in times:
        # HDF5 doubles its lists of names when they are full. They are shorter than the index.
        drafts.require_room(path.parent, frame + index, comm)
        with parallel.together(comm), io.XDMFFile(comm, path, "a") as file:
            comm.barrier()  # every rank reads the index before rank 0 rewrites it
            for output in outputs:
                file.write_function(output, time)
        index = _size_of_index(path, mesh)


def _size_of_index(path: Path, mesh: Mesh) -> int:
    size = 0
    with parallel.together(mesh.comm):
        if mesh.comm.rank == 0:
            _require_whole(path, b"</Xdmf>")
            size = path.stat().st_size
    return int(mesh.comm.bcast(size))


def _write_mesh(file: io.XDMFFile, mesh: Mesh) -> None:
    try:
        file.write_mesh(mesh)
    except RuntimeError as error:
        if "Could not find" not in str(error):  # a name in the format for this cell
            raise
        raise ValueError(
            f"DOLFINx cannot write {mesh.topology.cell_name()} cells of degree "
            f"{mesh.geometry.cmaps[0].degree} to .xdmf; use .pvd"
        ) from error


def _write_adios(path: Path, outputs: list[fem.Function], times: Iterable[float]) -> None:
    V = outputs[0].function_space
    comm, (cells, corners) = V.mesh.comm, V.dofmap.list.shape
    nodes = V.dofmap.index_map.size_local + V.dofmap.index_map.num_ghosts
    # Each frame has the mesh: a node's place, number and ghost mark, and a cell's size and nodes.
    mesh = comm.allreduce((4 * _WORD + 1) * nodes + _WORD * cells * (corners + 1))
    names = sum(_ADIOS_ARRAY + 8 * len(u.name.encode()) for u in outputs)
    index = comm.size * (names + _ADIOS_MESH_ARRAYS * _ADIOS_ARRAY)
    frame = mesh + _bytes_of_values(outputs) + index

    drafts.require_room(path.parent, index, comm)
    file, closed = io.VTXWriter(comm, path, outputs, "BP4"), False

    def close() -> None:
        nonlocal closed
        drafts.require_room(path.parent, index, comm)
        with parallel.together(comm):
            file.close()
        closed = True

    try:
        try:
            for time in times:
                drafts.require_room(path.parent, frame + index, comm)
                with parallel.together(comm):
                    file.write(time)
        except BaseException:
            with suppress(OSError, RuntimeError):
                close()
            raise
        close()
    finally:
        if not closed:
            _abandon(file, path if comm.rank == 0 else None)


def _abandon(writer: io.VTXWriter, folder: Path | None) -> None:
    """Keep a writer from ever being freed, when it would try to close and abort. Free its room."""
    ctypes.pythonapi.Py_IncRef(ctypes.py_object(writer))
    for file in folder.glob("*") if folder else ():
        with suppress(OSError):
            os.truncate(file, 0)


def _bytes_of_values(outputs: list[fem.Function]) -> int:
    comm = outputs[0].function_space.mesh.comm
    return int(comm.allreduce(sum(u.x.array.nbytes for u in outputs)))


def _require_whole(path: Path, closing: bytes = b"</VTKFile>") -> None:
    """Refuse an XML file that lacks its end. The system says why, if it still refuses a byte."""
    with path.open("a+b", buffering=0) as file:
        file.seek(max(file.tell() - _TAIL, 0))
        if not file.read().rstrip().endswith(closing):
            file.write(b" ")
            raise OSError(errno.EIO, "A file was cut short, as on a full disk")
