"""The entry point for natural frequencies and mode shapes."""

import copy
import os
from collections.abc import Mapping
from contextlib import ExitStack
from typing import Any

import numpy as np
from dolfinx import fem

from tmu_fem.problem.boundary import Boundary
from tmu_fem.problem.damping import PML
from tmu_fem.problem.damping_terms import has_skew_part
from tmu_fem.problem.description import WaveProblem, check_problem
from tmu_fem.problem.model import Model
from tmu_fem.runtime import checks, parallel
from tmu_fem.runtime.checks import Array
from tmu_fem.runtime.garbage import collect_if_due
from tmu_fem.runtime.guard import guarded
from tmu_fem.runtime.progress import Progress
from tmu_fem.runtime.threads import one_blas_thread
from tmu_fem.space import fields as space_fields
from tmu_fem.space.output.paraview import named_quantities, write_series
from tmu_fem.space.quantities import Of
from tmu_fem.structures import eigenpairs


class NaturalModes:
    """The lowest undamped modes, in rising order. Its methods are collective.

    Attributes:
        omega: the angular frequencies. Those of rigid modes are exactly zero.
        frequency: the same in cycles, so in Hz if time is in seconds.
        shapes: functions in V, orthonormal in the mass form. Their signs mean nothing.
    """

    def __init__(self, omega: Array, shapes: list[fem.Function], momenta: Array) -> None:
        self.omega, self.frequency, self.shapes = omega, omega / (2 * np.pi), shapes
        self._V, self._momenta = shapes[0].function_space, momenta

    def __repr__(self) -> str:
        first, last = self.frequency[[0, -1]]
        return f"<NaturalModes: {self.omega.size} from {first:.6g} to {last:.6g} Hz>"

    @guarded
    def effective_mass(self, direction: Any) -> Array:
        """Return m(shape, direction)² for each mode: the mass that it moves when the ground does.

        `direction` has V's value shape. Plain numbers are scaled to length 1. A UFL expression or
        a callable of x, such as a rotation, is interpolated into V as it is.
        """
        V = self._V
        with parallel.together(V.mesh.comm):
            space_fields.check_field(V.mesh, direction, V.value_shape, "direction")
            if not callable(direction):
                direction = np.asarray(direction, float)
                if not direction.any():
                    raise ValueError("direction must not be zero")
                direction = direction / np.linalg.norm(direction)
        motion = space_fields.owned(space_fields.interpolate(V, direction, "direction").x)
        return parallel.total(V.mesh.comm, self._momenta @ motion) ** 2

    @guarded
    def write(
        self, path: str | os.PathLike[str], *, fields: Mapping[str, Of] | None = None
    ) -> None:
        """Write the field "shape" for ParaView, with the modes' numbers from 1 as its times.

        The formats and `fields` are as for `WaveSolution.write`.
        """
        quantities = named_quantities(self._V, fields, taken=("shape",))
        frames = ((float(number), [shape]) for number, shape in enumerate(self.shapes, 1))
        write_series(path, frames, quantities)


@guarded
def natural_modes(problem: WaveProblem, count: int) -> NaturalModes:
    """Return the `count` lowest solutions of k(φ, v) = ω² m(φ, v). Collective.

    Fixed and driven boundaries are held at zero. Damping, sources, initial data and T play no part,
    but a damping form with a skew part is refused.
    A count by inertia confirms that no mode is missing; if it cannot, an `AccuracyWarning` says so.
    """
    check_problem(problem, needs_time=False)
    V, comm = problem.V, problem.V.mesh.comm
    with parallel.together(comm):
        count = checks.count("count", count, eigenpairs.MOST_MODES)
        if any(isinstance(term, PML) for term in problem.damping):
            raise ValueError("a problem with a PML has no natural modes; use solve_harmonic")
        if problem.extra is not None:
            raise ValueError(
                "natural_modes takes no extra; leave it out, and put its linear part into stiffness"
            )
    parallel.require_same(comm, count=count)
    collect_if_due(V)
    undamped = copy.copy(problem)
    undamped.damping = ()
    with ExitStack() as cleanup, one_blas_thread(), Progress(comm, None) as status:
        free = ~Boundary(problem, timed=False).constrained
        matrices, _ = Model(V, cleanup).operators(undamped, free)
        if has_skew_part(problem, matrices):
            raise ValueError(
                "a damping form that is not symmetric shifts the frequencies, and makes the modes "
                "complex; use solve_harmonic, or leave it out for the uncoupled modes"
            )
        if count > (most := eigenpairs.most_modes(matrices)):
            raise ValueError(
                f"count = {count:,} is past the limit of {most:,} modes for {matrices.size:,} "
                "unknowns that are not held"
            )
        mu, rows = eigenpairs.lowest(matrices, count, status)
        entries = [matrices.padded(row) for row in rows]
        momenta = np.array([matrices.full_M @ x for x in entries])
    shapes = [space_fields.function(V, x, "shape") for x in entries]
    return NaturalModes(np.sqrt(mu), shapes, momenta)
