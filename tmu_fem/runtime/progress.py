"""A status line for long solves."""

import shutil
import sys
import time

from mpi4py import MPI

_QUIET = 2.0  # seconds before the line first shows


class Progress:
    """Shows the latest message on rank 0's standard error, and erases it after a `with` block.

    With `wanted` left as None, it shows only on a terminal, and only once a solve is long.
    """

    def __init__(self, comm: MPI.Intracomm, wanted: bool | None) -> None:
        terminal = sys.stderr is not None and sys.stderr.isatty()
        self._active = comm.rank == 0 and (terminal if wanted is None else wanted)
        self._start = time.monotonic()
        self._due = self._start + (0.0 if wanted else _QUIET)
        self._width = 0
        self.heading = ""  # stands before each message

    def __call__(self, message: str) -> None:
        if self._active and (now := time.monotonic()) >= self._due:
            self._due = now + 0.2
            self._show(f"tmu_fem [{now - self._start:.0f} s] {self.heading}{message}")

    def __enter__(self) -> "Progress":
        return self

    def __exit__(self, *_: object) -> None:
        if self._width:
            self._show("")

    def _show(self, line: str) -> None:
        line = line[: shutil.get_terminal_size().columns - 1]
        print(f"\r{line:{self._width}}", end="" if line else "\r", file=sys.stderr, flush=True)
        self._width = len(line)
