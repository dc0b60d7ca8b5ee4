"""Evaluate a user's function of one variable on arrays, whether it is vectorised or not."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from tmu_fem.runtime.checks import Array

ArrayFunction = Callable[[Array], Array]


def vectorised(f: Callable[..., Any], name: str) -> ArrayFunction:
    """Wrap `f` to map a 1D array of times to as many floats, which may be infinite or NaN."""
    takes_arrays = True

    def evaluate(t: Array) -> Array:
        nonlocal takes_arrays
        with np.errstate(all="ignore"):
            if takes_arrays and t.size > 1:
                try:
                    values = f(t.copy())
                    takes_arrays = np.shape(values) == t.shape and _is_pointwise(f, t, values)
                except Exception:  # a true fault shows again below, with its time
                    takes_arrays = False
                if takes_arrays:
                    return _real(values, t, name)
            return _real([_at(f, time, name) for time in t.tolist()], t, name)

    return evaluate


def _is_pointwise(f: Callable[..., Any], t: Array, values: Any) -> bool:
    """Spot-check the values: `t * np.max([t, 1 - t])` takes arrays, but is meant for numbers."""
    for i in (t.size // 7, t.size // 2, t.size - 1):
        try:
            alone, expected = float(np.ravel(f(t[[i]]))[0].real), float(values[i].real)
        except Exception:  # it needs several times, or has a fault that is reported elsewhere
            return True
        if abs(alone - expected) > 1e-6 * max(abs(alone), abs(expected)):
            return False
    return True


def _at(f: Callable[..., Any], time: float, name: str) -> Any:
    try:
        try:
            value = f(time)
        except (TypeError, AttributeError):  # written for arrays alone
            value = f(np.array([time]))
    except (ZeroDivisionError, OverflowError):
        return math.inf
    except Exception as error:
        # math.log(0.0) raises where NumPy returns −inf: a point of singularity, not a fault.
        if isinstance(error, ValueError) and _defined_beside(f, time):
            return math.inf
        error.add_note(f"raised by {name} at t = {time!r}")
        raise
    if isinstance(value, float):
        return value
    if np.size(value) != 1:
        raise ValueError(f"{name} must return one number per time, got shape {np.shape(value)}")
    return np.ravel(value)[0]


def _defined_beside(f: Callable[..., Any], time: float) -> bool:
    try:
        f(math.nextafter(time, -math.inf))
    except Exception:
        return False
    return True


def _real(values: Any, t: Array, name: str) -> Array:
    array = np.asarray(values)
    if np.ma.is_masked(values):
        array = np.where(values.mask, np.nan, array)
    if array.dtype.kind == "O" and all(hasattr(v, "imag") for v in array):
        array = array.astype(complex)
    if array.dtype.kind not in "biufc":
        raise ValueError(f"{name} must return numbers, got {array[0]!r:.60} at t = {t[0]}")
    if array.dtype.kind == "c" and array.imag.any():
        i = np.flatnonzero(array.imag)[0]
        raise ValueError(f"{name} is complex ({array[i]:.3g} at t = {t[i]:.6g}); it must be real")
    return array.real.astype(float)
