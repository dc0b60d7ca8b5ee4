"""DOLFINx objects that a result gives up while it is kept, and builds again when asked.

Every mesh and space takes several MPI communicators, and MPICH has about 2,000. So only recent
results keep theirs. Building is collective, but a rank may ask alone. If the others do not join
it, it builds a copy of the whole for itself.
"""

import itertools
import time
import weakref
from collections.abc import Callable
from typing import Any, ClassVar

from mpi4py import MPI

import numpy as np

from tmu_fem.runtime import checks, parallel

RECENT = 32  # results that a rank can ask without the others; each takes about 10 communicators
RECENT_IN_SERIAL = 4  # there, keeping them only saves the time to build them
PATIENCE = 5.0  # seconds for which a rank waits for the others
_LEAST_PATIENCE = 0.02  # share of that left after many waits in vain, as in a loop on one rank
_POLL = 1e-4  # seconds between two looks for them


class OnDemand[Built]:
    """Stands for `built`, which `build(comm)` makes again. Making one is collective.

    `build` must hold no DOLFINx object of ours, and must work on `MPI.COMM_SELF` too.
    """

    def __init__(
        self, built: Built, build: Callable[[MPI.Intracomm], Built], comm: MPI.Intracomm
    ) -> None:
        self._build, self._team = build, _Team.of(comm)
        self._number = next(self._team.numbers)
        self._shared: Built | None = built  # only collective steps set it or clear it
        self._given: Built | None = None
        self._join_recent()

    def give(self) -> Built:
        """Return the object for good, and the same one each time. A rank may call this alone."""
        if self._given is not None:
            return self._given
        if self._shared is not None:
            self._given = self._shared
        elif self._team.all_come(self._number):
            self._given = self._shared = self._build(self._team.comm)
        else:
            self._given = self._build(MPI.COMM_SELF)
            checks.warn(
                "the other ranks did not ask for this older result's function in time, so "
                "it is a copy of the whole on MPI.COMM_SELF; for a distributed one, ask on all "
                "ranks after a barrier, or straight after the solve",
                UserWarning,
            )
        return self._given

    def _join_recent(self) -> None:
        """Make the oldest results give up their objects, unless a rank was given them."""
        team = self._team
        team.patience = 1.0
        members = [reference() for reference in team.recent]
        alive = [member is not None for member in members]
        given = [member is not None and member._given is not None for member in members]
        alive_on, given_on = parallel.total(team.comm, np.array([alive, given], int))
        team.recent = [team.recent[k] for k in np.flatnonzero((alive_on > 0) & (given_on == 0))]
        team.recent.append(weakref.ref(self))
        if len(team.recent) > team.room:
            oldest = team.recent.pop(0)()
            if oldest is not None:
                oldest._shared = None


class Private[Built]:
    """What `build(comm)` makes, for a result's own methods. No user sees it. All is collective."""

    def __init__(self, build: Callable[[MPI.Intracomm], Built], comm: MPI.Intracomm) -> None:
        self._build, self._team = build, _Team.of(comm)
        self.comm = self._team.comm
        self._built: Built | None = None

    def borrow(self) -> Built:
        """Return the object, for use within one method. Only those built last are kept."""
        if self._built is None:
            team = self._team
            while len(team.borrowed) >= team.room:
                if (oldest := team.borrowed.pop(0)()) is not None:
                    oldest._built = None
            self._built = self._build(self.comm)
            team.borrowed.append(weakref.ref(self))
        return self._built


class _Team:
    """Ranks that solve together. Their communicators outlive the user's, and all meshes."""

    _known: ClassVar[list["_Team"]] = []

    def __init__(self, comm: MPI.Intracomm) -> None:
        self.comm = comm.Dup()
        self._post = comm.Dup()  # for `all_come`, whose unread messages DOLFINx must not find
        self.numbers = itertools.count()
        self.recent: list[weakref.ref[OnDemand[Any]]] = []  # the same results on every rank
        self.borrowed: list[weakref.ref[Private[Any]]] = []  # likewise
        self.patience = 1.0  # as a share of PATIENCE
        self._unread: list[MPI.Request] = []  # sent to ranks that may never come

    @property
    def room(self) -> int:
        """The number of results that keep their objects."""
        return RECENT if self.comm.size > 1 else RECENT_IN_SERIAL

    @classmethod
    def of(cls, comm: MPI.Intracomm) -> "_Team":
        """Return the team of these ranks. Collective."""
        for team in cls._known:
            if team.comm.Compare(comm) in (MPI.IDENT, MPI.CONGRUENT):
                return team
        cls._known.append(cls(comm))
        return cls._known[-1]

    def all_come(self, number: int) -> bool:
        """Tell whether all ranks call this for one `number` in time. All that do get one answer.

        Each says that it has come, and later whether it saw all the others. Only a rank that saw
        them all waits for their second message, which is then sure to be sent.
        """
        comm = self._post
        others = [rank for rank in range(comm.size) if rank != comm.rank]
        tag = number % (MPI.COMM_WORLD.Get_attr(MPI.TAG_UB) or 2**15)
        sent = [comm.isend(None, rank, tag) for rank in others]
        deadline = time.monotonic() + self.patience * PATIENCE
        while not (saw_all := all(comm.iprobe(rank, tag) for rank in others)):
            if time.monotonic() > deadline:
                break
            time.sleep(_POLL)
        sent += [comm.isend(saw_all, rank, tag) for rank in others]
        self.patience = 1.0 if saw_all else max(self.patience / 2, _LEAST_PATIENCE)
        if not saw_all:
            self._unread += sent
            return False
        for rank in others:
            comm.recv(source=rank, tag=tag)
        answers = [comm.recv(source=rank, tag=tag) for rank in others]
        MPI.Request.waitall(sent)
        return all(answers)
