"""A wave in factored form. Unknowns × times is never formed."""

from dataclasses import dataclass

from dolfinx import fem

from tmu_fem.checks import Array
from tmu_fem.wave.basis import Basis
from tmu_fem.wave.history import History
from tmu_fem.wave.modes import Modes


@dataclass(frozen=True, eq=False)
class Factors:
    """U(t) = lifts × signals(t) + basis × modes × history(t), the latter on the `free` dofs."""

    V: fem.FunctionSpace
    free: Array
    basis: Basis
    modes: Modes
    history: History

    def coordinates(self, times: Array, order: int) -> tuple[Array, Array]:
        """Return the coordinates in the basis and in the lifts, with the times along the rows."""
        modes = self.modes
        return modes.in_basis(self.history(times)[order]), modes.lifts.at(times)[order]

    def vectors(self, times: Array, order: int) -> Array:
        """Return the owned entries of the displacement (order 0) or the velocity, time by time."""
        in_basis, in_lifts = self.coordinates(times, order)
        vectors = in_lifts @ self.modes.lifts.vectors
        vectors[:, self.free] += self.basis.combine(in_basis)
        return vectors
