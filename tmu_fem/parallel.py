"""Keep MPI ranks in step: shared errors, shares of work, and gathered arrays."""

import pickle
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from mpi4py import MPI

import numpy as np
from numpy.typing import ArrayLike

from tmu_fem.checks import Array


@contextmanager
def together(comm: MPI.Intracomm) -> Iterator[None]:
    """Raise on every rank what the block raises on any, `SystemExit` too.

    The block must not communicate, except straight after an inner `together`.
    """
    if comm.size == 1:
        yield
        return
    try:
        yield
    except BaseException as error:
        if not hasattr(error, "_on_every_rank"):
            vars(error)["_on_every_rank"] = True
            comm.allgather(_portable(error))
        raise
    for rank, other in enumerate(comm.allgather(None)):
        if other is not None:
            vars(other)["_on_every_rank"] = True
            other.add_note(f"raised on rank {rank}")
            raise other


def _portable(error: BaseException) -> BaseException:
    try:
        pickle.loads(pickle.dumps(error))
    except Exception:
        base = next(kind for kind in type(error).__mro__ if kind.__module__ == "builtins")
        return base(f"{type(error).__name__}: {error}")
    return error


def require_same(comm: MPI.Intracomm, **arguments: Any) -> None:
    """Refuse numbers or arrays that differ between the ranks."""
    if comm.size > 1:
        sums = [zlib.crc32(np.ascontiguousarray(value, float).data) for value in arguments.values()]
        for name, column in zip(arguments, zip(*comm.allgather(sums), strict=True), strict=True):
            if len(set(column)) > 1:
                raise ValueError(f"{name} must be the same on every rank")


def share(size: int, comm: MPI.Intracomm) -> slice:
    """Return this rank's contiguous part of range(size). It may be empty."""
    return slice(size * comm.rank // comm.size, size * (comm.rank + 1) // comm.size)


def gather(comm: MPI.Intracomm, local: Array, axis: int = 0) -> Array:
    """Join the ranks' arrays along `axis`, on every rank."""
    return local if comm.size == 1 else np.concatenate(comm.allgather(local), axis=axis)


def total(comm: MPI.Intracomm, local: ArrayLike) -> Array:
    """Add the ranks' arrays, on every rank."""
    result = np.array(local, order="C")
    comm.Allreduce(MPI.IN_PLACE, result)
    return result
