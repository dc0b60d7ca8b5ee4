"""Let Ctrl-C end a call on every rank, and leave FFCx's cache usable.

Python sees a signal only between its own steps, so a rank that waits in MPI for an interrupted one
never would. And FFCx frees the lock on a form that it compiles after an `Exception`, but not after
a `KeyboardInterrupt`: every later run with that form would time out.
"""

import atexit
import logging
import signal
import threading
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from types import FrameType

from mpi4py import MPI

from tmu_fem.runtime import parallel

_GRACE = 5  # seconds in which interrupted ranks unwind, before an alarm ends them


@contextmanager
def handled() -> Iterator[None]:
    """Handle SIGINT in the block, unless an outer block or the user's own handler does."""
    is_main = threading.current_thread() is threading.main_thread()
    if not is_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    before_alarm: list[Callable[..., object] | int | None] = []

    def interrupt(_: int, frame: FrameType | None) -> None:
        _unlock_compilation(frame)
        if MPI.COMM_WORLD.size > 1 and not before_alarm:
            before_alarm.append(signal.getsignal(signal.SIGALRM))
            _set_alarm()
        raise KeyboardInterrupt

    start = parallel.moment()
    signal.signal(signal.SIGINT, interrupt)
    try:
        yield
    except BaseException as error:
        if before_alarm and parallel.is_shared(error, since=start):
            # Every rank is out, so the user may catch it. Only MPI's finalisation can still hang.
            signal.alarm(0)
            signal.signal(signal.SIGALRM, before_alarm[0] or signal.SIG_DFL)
            atexit.register(_set_alarm)
        raise
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)


def _set_alarm() -> None:
    """Have the system end this process, wherever it waits. mpiexec then ends the others."""
    signal.signal(signal.SIGALRM, signal.SIG_DFL)
    signal.alarm(_GRACE)


def _unlock_compilation(innermost: FrameType | None) -> None:
    """If FFCx is compiling, remove its lock, which is the C file, and give back its log."""
    for frame, _ in traceback.walk_stack(innermost):
        place = frame.f_globals.get("__name__"), frame.f_code.co_name
        if place == ("ffcx.codegeneration.jit", "_compile_objects"):
            names = frame.f_locals
            lock = Path(names["cache_dir"], names["module_name"] + ".c")
            if not lock.with_suffix(".c.cached").exists():
                lock.unlink(missing_ok=True)
            if "old_handlers" in names:
                logging.getLogger().handlers = names["old_handlers"]
