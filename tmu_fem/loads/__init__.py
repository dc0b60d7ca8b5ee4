"""Right-hand sides f(t), as users describe them. Nothing here needs a mesh."""

from tmu_fem.loads.base import Load, Sum
from tmu_fem.loads.files.reader import read_samples
from tmu_fem.loads.kinds import Impulse, Piecewise, Ricker, WeakDerivative
from tmu_fem.loads.samples import Samples

__all__ = [
    "Impulse",
    "Load",
    "Piecewise",
    "Ricker",
    "Samples",
    "Sum",
    "WeakDerivative",
    "read_samples",
]
