"""Replace files only by complete ones: write drafts beside them, then move all or none.

Python's own writes raise when they run out of room. For a library that aborts or hangs instead,
call `require_room` before each of its writes.
"""

import errno
import os
import resource
import shutil
import signal
import tempfile
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path

from mpi4py import MPI

from tmu_fem.runtime import parallel

# Each rank must be able to have so many new files open: ADIOS2 needs the most, four.
_OPEN_FILES = 4
_ZEROS = 2**20  # bytes in one write, where room cannot be claimed without writing


@contextmanager
def folder_beside(path: Path, comm: MPI.Intracomm) -> Iterator[Path]:
    """Yield a new folder beside `path`, for all ranks to write in, and remove it. Collective.

    An `OSError` in the block is reworded to name `path`, since the drafts are gone by then.
    """
    folder = None
    try:
        with parallel.together(comm):
            if comm.rank == 0:
                folder = tempfile.mkdtemp(prefix=".draft-", dir=path.parent)
        shared = Path(comm.bcast(folder))
        with parallel.together(comm), ExitStack() as stack:
            for _ in range(_OPEN_FILES):
                stack.enter_context(tempfile.TemporaryFile(dir=shared))
        yield shared
    except OSError as error:
        if (error.errno and not error.filename) or ".draft-" in str(error.filename):
            error.filename = str(path)
            del error.filename2
        raise
    finally:
        if folder:
            shutil.rmtree(folder, ignore_errors=True)


def require_room(folder: Path, size: int, comm: MPI.Intracomm) -> None:
    """Raise on every rank unless any file in `folder` can grow by `size` bytes. Collective."""
    largest = 0
    with parallel.together(comm):
        if comm.rank == 0:
            largest = max((file.stat().st_size for file in _files(folder)), default=0)
            _claim(folder, size)
    largest = comm.bcast(largest)
    with parallel.together(comm):
        limit = resource.getrlimit(resource.RLIMIT_FSIZE)[0]
        if limit != resource.RLIM_INFINITY and largest + size > limit:
            raise OSError(errno.EFBIG, f"File too large for the limit of {limit} bytes")


def _claim(folder: Path, size: int) -> None:
    """Take the room and give it back. The disk's free space would not show a quota."""
    with tempfile.TemporaryFile(dir=folder) as file:
        try:
            os.posix_fallocate(file.fileno(), 0, size)
        except (AttributeError, OSError):  # not on this system; a lack of room shows again below
            for start in range(0, size, _ZEROS):
                file.write(bytes(min(_ZEROS, size - start)))
            file.flush()
            os.fsync(file.fileno())


def _files(path: Path) -> list[Path]:
    return [file for file in path.rglob("*") if file.is_file()] if path.is_dir() else [path]


def replace(moves: Mapping[Path, Path], obsolete: Iterable[Path] = ()) -> None:
    """Move each draft onto its target, in order, and remove the `obsolete` files. On one rank.

    If a step fails, the earlier ones are undone. A draft may be a folder.
    """
    for draft, target in moves.items():
        if target.is_dir() and not draft.is_dir():
            raise ValueError(f"cannot write {target}: it is a folder")
        for file in _files(draft):
            with file.open("rb") as stream:  # a network's disk may report a lack of room only now
                os.fsync(stream.fileno())
        if target.is_file() and draft.is_file():
            shutil.copymode(target, draft)

    done: list[tuple[Path, Path]] = []
    shelves: dict[Path, Path] = {}  # apart from the drafts, so that a failed undoing loses nothing

    def move(source: Path, target: Path) -> None:
        os.replace(source, target)
        done.append((source, target))

    def shelve(old: Path) -> None:
        if old.parent not in shelves:
            shelves[old.parent] = Path(tempfile.mkdtemp(prefix=".replaced-", dir=old.parent))
        move(old, shelves[old.parent] / old.name)

    with interrupts_held():
        try:
            for old in obsolete:
                shelve(old)
            for number, (draft, target) in enumerate(moves.items(), 1):
                in_one_step = number == len(moves) and draft.is_file()  # nothing fails after it
                if os.path.lexists(target) and not in_one_step:
                    shelve(target)
                move(draft, target)
        except BaseException:
            for source, target in reversed(done):
                os.replace(target, source)
            for shelf in shelves.values():
                shelf.rmdir()
            raise
        for shelf in shelves.values():
            shutil.rmtree(shelf, ignore_errors=True)


@contextmanager
def interrupts_held() -> Iterator[Callable[[], None]]:
    """Hold back a Ctrl-C until the block ends, or calls what is yielded. A second is not held."""
    handler = signal.getsignal(signal.SIGINT)
    if threading.current_thread() is not threading.main_thread() or not callable(handler):
        yield lambda: None
        return
    held = False

    def hold(*_: object) -> None:
        nonlocal held
        release()
        held = True

    def release() -> None:
        nonlocal held
        if held:
            held = False
            handler(signal.SIGINT, None)

    signal.signal(signal.SIGINT, hold)
    try:
        yield release
    finally:
        signal.signal(signal.SIGINT, handler)
        release()
