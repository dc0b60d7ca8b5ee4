"""The `tmu-fem` command."""

import contextlib
import io
import signal
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module

from tmu_fem.cli.arguments import parse
from tmu_fem.runtime import toolchain
from tmu_fem.runtime.checks import AccuracyWarning

__all__ = ["main"]


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. Return 0, 1 for an error, 2 for bad usage, or 3 for a missed accuracy."""
    complaint = toolchain.complaint()
    with contextlib.suppress(AttributeError, ValueError):  # on Windows, or in a thread
        signal.signal(signal.SIGPIPE, signal.SIG_IGN)  # PETSc takes `| head` for a crash
    with contextlib.ExitStack() as stack:
        if not complaint and import_module("mpi4py.MPI").COMM_WORLD.rank:
            stack.enter_context(contextlib.redirect_stdout(io.StringIO()))
            stack.enter_context(contextlib.redirect_stderr(io.StringIO()))
        arguments = parse(argv)
        if complaint:
            print(f"tmu-fem: {complaint}", file=sys.stderr)
            return 1
        caught = stack.enter_context(warnings.catch_warnings(record=True))
        warnings.simplefilter("always", AccuracyWarning)
        try:
            import_module(f"tmu_fem.cli.{arguments.command}").run(arguments)
            sys.stdout.flush()  # it may go to a file on a full disk
        except (ValueError, OSError, MemoryError) as error:
            _say("error", str(error) or "out of memory")
            return 1
        except KeyboardInterrupt:
            _say("error", "interrupted")
            return 130
        for message in dict.fromkeys(str(warning.message) for warning in caught):
            _say("warning", message)
        return 3 if any(warning.category is AccuracyWarning for warning in caught) else 0


def _say(kind: str, message: str) -> None:
    line = "".join(c if c.isprintable() else " " for c in message)
    print(f"tmu-fem: {kind}: {line}", file=sys.stderr)
