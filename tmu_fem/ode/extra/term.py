"""Call the user's g(t, u, du), and check what it gives."""

from collections.abc import Callable
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl

from tmu_fem.loads import Load
from tmu_fem.runtime import parallel
from tmu_fem.runtime.checks import EPS, Array

_SAME = 1e-6  # of the largest value: room for a formula in single precision


class Term:
    """The further term, as a function of states: arrays with the rows t, u and du."""

    def __init__(self, g: Callable[..., Any]) -> None:
        if not callable(g) or isinstance(g, Load | ufl.core.expr.Expr):
            raise ValueError(f"extra must be a function g(t, u, du), got {type(g).__name__}")
        self._g = g
        self.precision = EPS  # of the floats that g has given

    def __call__(self, states: Array) -> Array:
        """Return a float for each state. It may be infinite or NaN."""
        t, u, du = states.copy()
        try:
            values = self._g(t, u, du)
        except Exception as error:
            error.add_note(
                f"raised by extra(t, u, du), which must take arrays, near t = {states[0, 0]:.6g}"
            )
            raise
        if type(values) is np.ndarray and values.dtype == float and values.shape == t.shape:
            return values
        if getattr(values, "dtype", None) == np.float32:
            self.precision = float(np.finfo(np.float32).eps)
        return _floats(values, states[0])

    def require_pointwise(self, states: Array) -> None:
        """Refuse a term such as `u * u.max()`, whose value at one state depends on the others."""
        together = self(states).copy()
        alone = [self(state[:, None])[0] for state in states.T]
        if _differ(np.array([together, alone])):
            raise ValueError(
                "extra must act on each entry of t, u and du alone, and keep no memory: near "
                f"t = {states[0, 0]:.6g} it gave two values for one state"
            )

    def require_same(self, comm: MPI.Intracomm, states: Array) -> None:
        """Refuse a term that differs between the ranks at these states."""
        if comm.size > 1:
            with parallel.together(comm), np.errstate(all="ignore"):
                own = self(states)
            if _differ(np.array(comm.allgather(own))):
                raise ValueError("extra must be the same on every rank")


def _differ(rows: Array) -> bool:
    rows = np.nan_to_num(rows, posinf=0.0, neginf=0.0)
    return bool(np.ptp(rows, axis=0).max() > _SAME * np.abs(rows).max())


def _floats(values: Any, t: Array) -> Array:
    array = np.asarray(values)
    if array.dtype.kind not in "biufc":
        raise ValueError(f"extra must return an array of numbers, got {values!r:.60}")
    if array.shape != t.shape:
        raise ValueError(
            f"extra must return one number for each entry of t, u and du: got shape {array.shape} "
            f"for {t.shape}" + "; a constant belongs in the load" * (array.ndim == 0)
        )
    if array.dtype.kind == "c" and array.imag.any():
        i = np.flatnonzero(array.imag)[0]
        raise ValueError(f"extra is complex ({array[i]:.3g} at t = {t[i]:.6g}); it must be real")
    return np.where(np.ma.getmaskarray(values), np.nan, array.real.astype(float))
