"""A measured record as a load."""

import numpy as np
from numpy.typing import ArrayLike

from tmu_fem import checks
from tmu_fem.checks import Array
from tmu_fem.loads.base import Load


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
        return np.interp(np.asarray(t), self.times, self.values, left=0.0, right=0.0)
