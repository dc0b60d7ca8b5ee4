"""A zip file of named NumPy arrays, which `numpy.load` opens too. It holds no pickle."""

import os
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
from numpy.typing import ArrayLike

from tmu_fem.runtime import drafts, parallel
from tmu_fem.runtime.checks import Array

_KINDS = {float: "f", int: "iu", bool: "b", complex: "c", str: "U"}


def checked_path(path: Any, comm: MPI.Intracomm) -> Path:
    with parallel.together(comm):
        if not isinstance(path, str | os.PathLike):
            raise ValueError(f"path must be a file's name, got {path!r:.60}")
    return Path(comm.bcast(os.fspath(path)))


class Writer:
    """The first rank writes what it is given. An error raises on all. Collective."""

    def __init__(self, archive: zipfile.ZipFile | None, comm: MPI.Intracomm) -> None:
        self._archive, self._comm = archive, comm

    def put(self, folder: str = "", **arrays: ArrayLike) -> None:
        with parallel.together(self._comm):
            if self._archive is not None:
                for name, array in arrays.items():
                    with self._archive.open(f"{folder}{name}.npy", "w", force_zip64=True) as entry:
                        np.lib.format.write_array(entry, np.asarray(array), allow_pickle=False)


@contextmanager
def writing(path: Path, comm: MPI.Intracomm) -> Iterator[Writer]:
    """Yield a writer whose file replaces `path` once the block has ended well. Collective."""
    with drafts.folder_beside(path, comm) as folder, ExitStack() as open_file:
        draft, archive = folder / "solution", None
        with parallel.together(comm):
            if comm.rank == 0:
                archive = open_file.enter_context(zipfile.ZipFile(draft, "w"))
        yield Writer(archive, comm)
        with parallel.together(comm):
            open_file.close()
            if comm.rank == 0:
                drafts.replace({draft: path})


class Reader:
    """Reads arrays, and refuses any that is not as expected. Not collective.

    An axis is expected as a number, as a name whose size must be the same each time, or as None.
    """

    def __init__(self, path: Path) -> None:
        self._path, self.sizes = path, dict[str, int]()
        try:
            self._archive = zipfile.ZipFile(path)
        except (zipfile.BadZipFile, NotImplementedError):
            raise self.refusal("it is cut short, or is no file of sol.save") from None
        self._names = set(self._archive.namelist())
        self.entries = len(self._names)

    def close(self) -> None:
        self._archive.close()

    def __contains__(self, name: str) -> bool:
        return f"{name}.npy" in self._names

    def __call__(self, name: str, kind: type, *axes: int | str | None) -> Array:
        if name not in self:
            raise self.refusal(f"it has no {name!r}, so it is damaged or no file of sol.save")
        try:
            with self._archive.open(f"{name}.npy") as entry:
                array = np.lib.format.read_array(entry, allow_pickle=False)
                entry.read(1)  # at its end, the checksum is compared
        except Exception as error:
            raise self.refusal(f"its {name!r} is damaged ({error})") from None
        fits = array.dtype.kind in _KINDS[kind] and array.ndim == len(axes)
        for axis, size in zip(axes, array.shape, strict=False):
            expected = self.sizes.setdefault(axis, size) if isinstance(axis, str) else axis
            fits = fits and expected in (None, size)
        if not fits or (kind in (float, complex) and not np.isfinite(array).all()):
            raise self.refusal(f"its {name!r} has the wrong type, shape or values")
        return array if kind is str else array.astype(kind, copy=False)

    def times(self, name: str, axis: str | None = None) -> Array:
        """Return at least two increasing times."""
        times = self(name, float, axis)
        if times.size < 2 or (np.diff(times) <= 0).any():
            raise self.refusal(f"its {name!r} do not increase")
        return times

    def refusal(self, cause: str) -> ValueError:
        return ValueError(f"cannot read {self._path}: {cause}")
