"""A measured record as a load."""

import copy
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from tmu_fem.loads.base import Load, as_times
from tmu_fem.runtime import checks
from tmu_fem.runtime.checks import Array


class Samples(Load):
    """A record: linear between its samples, and zero before the first and after the last.

    It is integrated exactly, so no sample is stepped over, whatever the mesh.
    """

    def __init__(self, times: ArrayLike, values: ArrayLike) -> None:
        self.times = checks.increasing("times", times)
        if np.iscomplexobj(values):
            raise ValueError("the samples are complex; solve for their real and imaginary parts")
        self.values = checks.reals("values", values)
        if self.values.shape != self.times.shape:
            raise ValueError(
                f"there are {self.times.size} times, but values has shape {self.values.shape}"
            )

    def __call__(self, t: ArrayLike) -> Array:
        return np.interp(as_times(t), self.times, self.values, left=0.0, right=0.0)

    def _as_now(self) -> "Samples":
        record = copy.copy(self)
        Samples.__init__(record, self.times, self.values)
        return record


def adopt(times: Array, values: Array) -> Samples:
    """Return a record of arrays that a reader has checked, without a copy of them."""
    record = object.__new__(Samples)
    record.times, record.values = times, values
    return record


class EvenSamples(Samples):
    """A reader's record from t = 0, in steps of dt / rate.

    Its times are made on first use: with them, it is 8 times the size of a file of single digits.
    """

    def __init__(self, values: Array, dt: float = 1.0, rate: float = 1.0) -> None:
        checks.real("the record's last time", (len(values) - 1) * dt / rate)
        self.values, self._grid = values, (len(values), dt, rate)

    @cached_property
    def times(self) -> Array:  # type: ignore[override]
        count, dt, rate = self._grid
        times = np.arange(count, dtype=float)
        times *= dt
        times /= rate
        return times
