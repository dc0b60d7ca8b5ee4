"""Keep MPI ranks in step: shared errors, shares of work, and gathered arrays."""

import itertools
import pickle
import sys
import time
import traceback
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np
from numpy.typing import ArrayLike

from tmu_fem.runtime import checks
from tmu_fem.runtime.checks import Array

# Seconds that a rank which failed waits for the others, before it takes them for stuck.
PATIENCE = 10.0
_SLOWER = 3  # times that in `together`, where they more likely still work than communicate
_PATIENCE_AFTER_CTRL_C = 2.0
_POLL = 1e-3  # seconds

moment = itertools.count().__next__  # orders the blocks and the sharing of errors on this rank


@dataclass
class _Call:
    """An `in_step` block. Errors travel on its `channel`, where they meet no other message."""

    outer: "_Call | None"
    channel: MPI.Intracomm | None = None
    owns_channel: bool = False


_call: ContextVar[_Call | None] = ContextVar("call", default=None)


@contextmanager
def together(comm: MPI.Intracomm) -> Iterator[None]:
    """Raise on every rank what the block raises on any, `SystemExit` too.

    The block must not communicate, except straight after an inner `together`. If users' code
    does, and leaves a rank that failed waiting, that rank aborts the run as in `in_step`.
    """
    channel, start = _channel(comm), moment()
    try:
        yield
    except GeneratorExit:  # the garbage collector's, at another time on each rank
        raise
    except BaseException as error:
        if not is_shared(error, since=start):
            _meet(channel, error, _SLOWER * PATIENCE)
        raise
    _meet(channel, None)


@contextmanager
def in_step() -> Iterator[None]:
    """Like `together`, for a block that communicates. Its ranks are those of its first `together`.

    The others learn of an error at their next `together`. If they wait elsewhere for the rank that
    failed, nothing can raise there, so that rank prints its error and aborts the run. A warning
    that is an error is raised at the end, since the ranks' filters may differ.
    """
    call, start = _Call(_call.get()), moment()
    outer_call, outer_warnings = _call.set(call), checks.held_back.set(None)
    try:
        yield
        if waiting := checks.held_back.get():
            raise waiting[0]
    except BaseException as error:
        if call.channel is not None and not is_shared(error, since=start):
            _meet(call.channel, error, PATIENCE)
        raise
    else:
        if call.channel is not None:
            _meet(call.channel, None)
    finally:
        _call.reset(outer_call)
        checks.held_back.reset(outer_warnings)
        if call.channel is not None and call.owns_channel:
            call.channel.Free()


def is_shared(error: BaseException, since: int) -> bool:
    """Tell whether all ranks have learnt of an error since that `moment`."""
    return bool(vars(error).get("_shared_at", -1) > since)


def _channel(comm: MPI.Intracomm) -> MPI.Intracomm:
    """Return where these ranks share errors. The first of an `in_step` block opens its channel."""
    channel, call = comm, _call.get()
    known = call
    while known and comm.size > 1:
        if known.channel is not None and comm.Compare(known.channel) in (MPI.IDENT, MPI.CONGRUENT):
            channel = known.channel
            break
        known = known.outer
    if call and call.channel is None:
        if comm.size == 1:
            call.channel = MPI.COMM_SELF
        else:
            call.owns_channel = known is None
            call.channel = channel = comm.Dup() if call.owns_channel else channel
            checks.held_back.set([])
    return channel


def _meet(channel: MPI.Intracomm, error: BaseException | None, patience: float = 0.0) -> None:
    """Tell the others of this rank's error. Without one, raise the first of theirs."""
    if channel.size == 1:
        return
    failures = np.array([error is not None], np.int32)
    arrival = channel.Iallreduce(MPI.IN_PLACE, failures)
    if error is not None:
        _wait_or_abort(arrival, error, patience)
    arrival.Wait()
    if not failures[0]:
        return
    errors = channel.allgather(None if error is None else _portable(error))
    if error is not None:
        vars(error)["_shared_at"] = moment()
        return
    rank, other = next((rank, other) for rank, other in enumerate(errors) if other is not None)
    vars(other)["_shared_at"] = moment()
    other.add_note(f"raised on rank {rank}")
    raise other


def _wait_or_abort(arrival: MPI.Request, error: BaseException, patience: float) -> None:
    interrupted = isinstance(error, KeyboardInterrupt)
    patience = _PATIENCE_AFTER_CTRL_C if interrupted else patience
    deadline = time.monotonic() + patience
    while not arrival.Test():
        if time.monotonic() > deadline:
            traceback.print_exception(error)
            print(
                f"tmu_fem: rank {MPI.COMM_WORLD.rank} raised this, and the other ranks did not "
                f"answer in {patience:g} s. They probably wait for it in a collective call, so the "
                "run is aborted.",
                file=sys.stderr,
                flush=True,
            )
            time.sleep(0.1)  # mpiexec drops what it has not yet passed on
            MPI.COMM_WORLD.Abort(130 if interrupted else 1)
        time.sleep(_POLL)


def _portable(error: BaseException) -> BaseException:
    """Return the error, or else one of its nearest built-in kind that can be sent."""
    with suppress(Exception):
        pickle.loads(pickle.dumps(error))
        return error
    message = "".join(traceback.format_exception_only(error)).strip()
    for kind in type(error).__mro__:
        if kind.__module__ == "builtins":
            with suppress(TypeError):  # it wants more arguments
                return kind(message)
    return RuntimeError(message)


def require_same(comm: MPI.Intracomm, **arguments: Any) -> None:
    """Refuse numbers, arrays or texts that differ between the ranks."""
    if comm.size > 1:
        sums = [_checksum(value) for value in arguments.values()]
        for name, column in zip(arguments, zip(*comm.allgather(sums), strict=True), strict=True):
            if len(set(column)) > 1:
                raise ValueError(f"{name} must be the same on every rank")


def _checksum(value: Any) -> tuple[Any, ...]:
    if isinstance(value, str):
        return (value,)
    return np.shape(value), zlib.crc32(np.ascontiguousarray(value, float).data)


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
