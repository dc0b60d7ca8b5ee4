"""Checks of arguments, and the warning for a missed accuracy."""

import math
import numbers
import sys
import warnings
from contextvars import ContextVar
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
EPS = float(np.finfo(float).eps)
TINY = 1e-300  # stands in for a divisor that is zero

# Warnings that a filter turned into errors wait here, if other ranks must learn of them first.
held_back: ContextVar[list[Warning] | None] = ContextVar("held_back", default=None)
_NOT_THE_USER = {"tmu_fem", "contextlib", "functools", "numpy", "scipy"}  # or calls us back


class AccuracyWarning(RuntimeWarning):
    """A result is less accurate than was asked for. The message says what was reached."""


class ResolutionWarning(UserWarning):
    """The mesh is plainly too coarse for the waves on it. The message says by about how much."""


def warn(message: str, category: type[Warning] = AccuracyWarning) -> None:
    """Warn, pointing at the user's line."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in _NOT_THE_USER:
        frame, level = frame.f_back, level + 1
    try:
        warnings.warn(message, category, stacklevel=level)
    except Warning as error:
        if (waiting := held_back.get()) is None:
            raise
        waiting.append(error)


def flag(name: str, value: Any) -> bool:
    """Return `value` as True or False. The integers 0 and 1 are accepted."""
    if not isinstance(value, numbers.Integral | np.bool_) or value not in (0, 1):
        raise ValueError(f"{name} must be True or False, got {value!r:.60}")
    return bool(value)


def derivative(value: Any) -> int:
    """Return the order of a derivative in time. True is the first."""
    if not isinstance(value, numbers.Integral | np.bool_) or value not in (0, 1, 2):
        raise ValueError(f"derivative must be 0, 1 (or True) or 2, got {value!r:.60}")
    return int(value)


def real(name: str, value: Any) -> float:
    """Return `value` as a finite float."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise ValueError(f"{name} must be a real number, got {value!r:.60}")
    try:
        number = float(value)
    except OverflowError:
        number = math.inf
    if not math.isfinite(number):
        raise ValueError(f"{name} must be finite, got {number}")
    return number


def positive(name: str, value: Any) -> float:
    """Return `value` as a finite float above zero."""
    number = real(name, value)
    if number <= 0:
        raise ValueError(f"{name} must be > 0, got {number}")
    return number


def non_negative(name: str, value: Any) -> float:
    """Return `value` as a finite float that is zero or more."""
    number = real(name, value)
    if number < 0:
        raise ValueError(f"{name} must be >= 0, got {number}")
    return number


def count(name: str, value: Any, limit: int, least: int = 1) -> int:
    """Return `value` as an integer from `least` to `limit`. A whole float, as 1e6, is accepted."""
    number = real(name, value)
    if not number.is_integer():
        raise ValueError(f"{name} must be a whole number, got {value!r}")
    if number < least:
        raise ValueError(f"{name} must be at least {least}, got {value!r}")
    if number > limit:
        raise ValueError(f"{name} = {number:.10g} is past the limit of {limit:,}")
    return int(number)


def reals(name: str, values: Any) -> Array:
    """Return a new array of finite floats."""
    try:
        array = np.asarray(values)
        if array.dtype.kind not in "biufO":
            raise TypeError
        if array.dtype.kind == "O" and any(
            isinstance(a, str | bytes | complex) for a in array.flat
        ):
            raise TypeError
        array = array.astype(float)
    except (TypeError, ValueError, OverflowError):
        raise ValueError(f"{name} must be real numbers, got {values!r:.60}") from None
    if np.ma.is_masked(values):
        raise ValueError(f"{name} must have no masked entries")
    bad = np.flatnonzero(~np.isfinite(array))
    if bad.size:
        raise ValueError(f"{name} must be finite, got {array.flat[bad[0]]} at index {bad[0]}")
    return array


def measures(name: str, values: Any) -> Array:
    """Return `reals` for which True and False make no sense, such as times or positions."""
    array = reals(name, values)
    if np.asarray(values).dtype.kind == "b":
        raise ValueError(f"{name} must be real numbers, got {values!r:.60}")
    return array


def increasing(name: str, values: Any) -> Array:
    """Return a new array of at least two strictly increasing floats."""
    array = measures(name, values)
    if array.ndim != 1 or array.size < 2:
        raise ValueError(f"{name} must be a list of at least two times, got shape {array.shape}")
    bad = np.flatnonzero(array[1:] <= array[:-1])
    if bad.size:
        i = bad[0]
        cause = "repeated" if array[i] == array[i + 1] else "unsorted"
        raise ValueError(
            f"{name} must be strictly increasing, but are {cause}: "
            f"{name}[{i}] = {array[i]}, {name}[{i + 1}] = {array[i + 1]}"
        )
    return array


def times_within(times: Any, t0: float, T: float) -> Array:
    """Return `times` as an array in [t0, T], forgiving the rounding of the end points."""
    t = measures("times", times)
    slack = 4 * EPS * max(abs(t0), abs(T))
    outside = (t < t0 - slack) | (t > T + slack)
    if outside.any():
        raise ValueError(f"time {t[outside].flat[0]} is outside the interval [{t0}, {T}]")
    return np.clip(t, t0, T)


def frequency(mu: Any) -> float:
    """Return ω = √μ."""
    return math.sqrt(non_negative("mu", mu))
