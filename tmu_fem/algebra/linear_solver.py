"""PETSc solvers for positive definite matrices, set up from users' options."""

import itertools
import numbers
import os
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from tmu_fem.runtime import checks, parallel

Options = Mapping[str, Any]

FOR_SYMMETRIC = {"cholesky", "icc", "cg", "cr", "minres", "symmlq", "pipecg", "groppcg"}

_serial = itertools.count()


class SolverError(ValueError):
    """A PETSc solver could not be set up, or did not converge."""


def cholesky(ranks: int, ordering: str | None) -> dict[str, Any]:
    """Return the options of a direct solver: MUMPS, or PETSc's own serial one with `ordering`."""
    if (ranks > 1 or ordering is None) and PETSc.Sys.hasExternalPackage("mumps"):
        return {"pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"}
    if ranks > 1:
        return {"pc_type": "redundant", "redundant_pc_type": "cholesky"}
    return {
        "pc_type": "cholesky",
        "pc_factor_mat_ordering_type": ordering or "nd",
        "pc_factor_zeropivot": 1e-300,  # the default is absolute, so it depends on the units
    }


def lu(ranks: int, ordering: str | None) -> dict[str, Any]:
    """The same for a matrix that is not symmetric."""
    return {key: "lu" if v == "cholesky" else v for key, v in cholesky(ranks, ordering).items()}


def checked_options(comm: MPI.Intracomm, options: Any) -> dict[str, Any]:
    """Return a copy of users' options, with no dash before the names. Collective."""
    with parallel.together(comm):
        if not isinstance(options, Mapping | None):
            raise ValueError(f"petsc_options must be a dict, got {type(options).__name__}")
        checked = {}
        for key, value in (options or {}).items():
            name = key.lstrip("-") if isinstance(key, str) else ""
            if name.split() != [name]:
                raise ValueError(
                    f"the keys of petsc_options must be PETSc's names, got {key!r:.60}"
                )
            if name in checked:
                raise ValueError(f"petsc_options has {name!r} twice")
            for entry in value if isinstance(value, list | tuple) else [value]:
                _check_entry(f"petsc_options[{key!r}]", entry)
            checked[name] = value
    texts = sorted((name, str(value)) for name, value in checked.items())
    parallel.require_same(comm, petsc_options=str(texts))
    return checked


def _check_entry(name: str, entry: Any) -> None:
    if isinstance(entry, str | bytes | os.PathLike | bool | np.bool_ | None):
        return
    if not isinstance(entry, numbers.Real) or entry != entry:
        raise ValueError(f"{name} must be a text, a real number or None, got {entry!r:.60}")


class LinearSolver:
    """A KSP that never fails silently. Use it in a `with` block, which frees it on all ranks.

    The user's options override `defaults`. Naming a preconditioner discards those, and
    an inexact preconditioner is then run inside CG, unless `ksp_type` says otherwise. For a matrix
    that is not `symmetric` it is GMRES.
    """

    def __init__(
        self, matrix: Any, defaults: Options, options: Options | None = None, symmetric: bool = True
    ) -> None:
        user = checked_options(matrix.comm.tompi4py(), options)
        chosen = user.keys() & {"pc_type", "pc_factor_mat_solver_type"}
        direct, iterative = ("cholesky", "cg") if symmetric else ("lu", "gmres")
        settings = {**({"pc_type": direct} if chosen else defaults), **user}
        exact = settings.get("pc_type") in ("lu", "cholesky", "redundant")
        settings = {"ksp_type": "preonly" if exact else iterative, "ksp_rtol": 1e-12, **settings}
        if settings["ksp_type"] == "preonly" and "ksp_rtol" not in user:
            del settings["ksp_rtol"]  # PETSc would not read it, and say so at exit
        self._user, self._settings, self._direct = user, settings, exact
        if not symmetric and (wrong := FOR_SYMMETRIC & set(map(str, settings.values()))):
            raise self._failure(f"the damping form is not symmetric, as {min(wrong)!r} needs")

        prefix = f"tmu_fem_{next(_serial)}_"
        self._database = PETSc.Options(prefix)
        for key, value in settings.items():
            self._database[key] = value
        matrix.setOption(PETSc.Mat.Option.SPD, symmetric)
        self.ksp = PETSc.KSP().create(matrix.comm)
        self.ksp.setOptionsPrefix(prefix)
        self.ksp.setOperators(matrix)
        try:
            self.ksp.setFromOptions()
            self.ksp.setUp()
        except PETSc.Error as error:
            self.close()
            raise self._failure(_last_line(error)) from error
        self._rtol = self.ksp.rtol

    def __enter__(self) -> "LinearSolver":
        return self

    def __exit__(self, kind: object, *_: object) -> None:
        solved = kind is None and self.ksp.getConvergedReason() > 0
        prefix = self._database.prefix
        unused = [key for key in self._user if solved and not PETSc.Options().used(prefix + key)]
        self.close()
        for key in unused:
            checks.warn(f"PETSc did not use the option {key!r}", UserWarning)

    def close(self) -> None:
        self.ksp.destroy()
        for key in self._settings:
            with suppress(KeyError):
                del self._database[key]

    def solve(self, b: Any, x: Any) -> None:
        """Solve A x = b."""
        try:
            self.ksp.solve(b, x)
        except PETSc.Error as error:
            raise self._failure(_last_line(error)) from error
        if (reason := self.ksp.getConvergedReason()) < 0:
            names = {code: name for name, code in vars(PETSc.KSP.ConvergedReason).items()}
            its = self.ksp.getIterationNumber()
            raise self._failure(f"it did not converge ({names[reason]} after {its} iterations)")

    def require(self, rtol: float) -> None:
        """Solve to `rtol` or better, and refuse options that check none."""
        if not self._direct and self.ksp.getNormType() == PETSc.KSP.NormType.NONE:
            raise self._failure("'preonly', or the norm 'none', needs pc_type 'lu' or 'cholesky'")
        self.ksp.setTolerances(rtol=min(self._rtol, rtol), atol=1e-300)

    def _failure(self, cause: str) -> SolverError:
        return SolverError(f"the PETSc solver failed with petsc_options={self._user}: {cause}")


def _last_line(error: Exception) -> str:
    return str(error).strip().splitlines()[-1].split("] ", 1)[-1]
