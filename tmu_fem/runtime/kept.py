"""Keep what is dear to make, for as long as what it was made from stays the same."""

import hashlib
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

from mpi4py import MPI

import numpy as np
from numpy.typing import ArrayLike


class Kept:
    """A place for one value. `owner` frees it at the latest. All is collective."""

    def __init__(self, comm: MPI.Intracomm, owner: ExitStack) -> None:
        self._comm, self._cleanup = comm, ExitStack()
        self._entry: tuple[object, Any] | None = None
        owner.push(self)

    def get[T](self, key: object, make: Callable[[ExitStack], T]) -> T:
        """Return the value, made anew unless `key` equals its key on every rank.

        `make` puts what must be freed on the stack that it is given.
        """
        if not self.has(key):
            self.close()
            with ExitStack() as cleanup:
                self._entry = key, make(cleanup)
                self._cleanup = cleanup.pop_all()
        return self._entry[1]  # type: ignore[index]

    def has(self, key: object) -> bool:
        is_same = self._entry is not None and self._entry[0] == key
        return bool(self._comm.allreduce(is_same, MPI.LAND))

    def close(self) -> None:
        """Free the value."""
        self.__exit__(None, None, None)

    def __enter__(self) -> "Kept":
        return self

    def __exit__(self, *error: Any) -> None:
        self._entry = None
        self._cleanup.__exit__(*error)


def digest(*arrays: ArrayLike) -> bytes:
    """Return a few bytes that stand for the shapes and the entries of arrays, for use in a key."""
    state = hashlib.sha256()
    for array in map(np.ascontiguousarray, arrays):
        state.update(repr(array.shape).encode())
        state.update(array.ravel().view(np.uint8).data)
    return state.digest()
