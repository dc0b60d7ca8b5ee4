"""What stands around each collective call of the public interface."""

import functools
from collections.abc import Callable

from tmu_fem.runtime import interrupts, parallel


def guarded[**P, R](function: Callable[P, R]) -> Callable[P, R]:
    """Return the function, made to end on all ranks if it fails or is interrupted on one."""

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> R:
        with interrupts.handled(), parallel.in_step():
            # Named, so that it outlives an error of another rank: mpi4py loses an exception that
            # is on its way when a mesh frees its communicator.
            result = function(*args, **kwargs)
        return result

    return call
