"""The load of a callable source f(x, t), as a short sum of load vectors times signals."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray

from tmu_fem import parallel
from tmu_fem.checks import Array
from tmu_fem.progress import Progress
from tmu_fem.volterra.panels import Panels
from tmu_fem.wave import fields
from tmu_fem.wave.quadrature import quadrature_for
from tmu_fem.wave.separate import Snapshots, separate


class Compressed(NamedTuple):
    """The load Σₖ vectors[k] signals[k](t)."""

    vectors: Array  # (terms, owned dofs), zero on the constrained dofs
    signals: list[Panels]  # all on the same edges
    error: float  # relative
    bound: float  # on the integral over time of the M⁻¹ norm of what was left out


def compress(
    V: fem.FunctionSpace,
    f: Callable[..., Any],
    T: float,
    free: NDArray[np.bool_],
    mass_diagonal: Array,
    accuracy: float,
    memory: float,
    progress: Progress,
) -> Compressed:
    """Compress to the relative `accuracy`, or as far as `memory` bytes allow. Collective."""
    comm, quadrature = V.mesh.comm, quadrature_for(V)
    snapshots = Snapshots(f, quadrature.x(), quadrature.weights(), V.value_shape, comm)
    parts = separate(snapshots, T, accuracy, memory, progress)
    function, values = quadrature.coefficient(V.value_shape)
    form = fem.form(ufl.inner(function, ufl.TestFunction(V)) * quadrature.dx)
    vectors = np.zeros((len(parts.shapes), free.size))
    for values[:], vector in zip(parts.shapes, vectors, strict=True):
        vector[free] = fields.assemble(form)[free]
    squares = parallel.total(comm, vectors[:, free] ** 2 @ (1 / mass_diagonal[free]))
    gain = float(np.sqrt(squares.max(initial=0.0)))
    return Compressed(vectors, parts.signals, parts.error, gain * parts.error * parts.size)
