"""The result of `solve_spacetime`."""

import os
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import basix
import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike

from tmu_fem.runtime import checks, parallel
from tmu_fem.runtime.checks import Array
from tmu_fem.runtime.guard import guarded
from tmu_fem.runtime.on_demand import OnDemand, Private
from tmu_fem.space.output.paraview import write_series
from tmu_fem.space.points import as_points, as_times
from tmu_fem.spacetime.stored import Copy, Functions

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_PIXELS = 400


class Step(NamedTuple):
    """One solve of the refinement loop."""

    unknowns: int
    error: float
    norm: float
    iterations: int  # of the linear solver


class SpacetimeSolution:
    """The discrete solution on the last mesh. All methods are collective.

    What it hands out is yours to change: its methods read none of it.

    Attributes:
        error: the distance from the propagator's solution, in the space-time energy norm. With
            characteristics that is the true error; with modes, the error of V is not in it.
        norm: u_h in the same norm.
        history: `unknowns`, `error`, `norm` and `iterations` of each solve.
        converged: False if a tolerance was missed.
    """

    def __init__(
        self,
        functions: OnDemand[Functions],
        copy: Private[Copy],
        history: list[Step],
        converged: bool,
        T: float,
    ) -> None:
        self._functions, self._copy, self._T = functions, copy, T
        self._unknowns = history[-1].unknowns
        self.history, self.converged = history, converged
        self.error, self.norm = history[-1].error, history[-1].norm

    def __repr__(self) -> str:
        return (
            f"SpacetimeSolution(unknowns={self._unknowns}, error={self.error:.2e}, "
            f"norm={self.norm:.2e})"
        )

    @cached_property
    def function(self) -> fem.Function:
        """u_h on the space-time mesh. As for `OdeSolution.function`, the result then holds it."""
        return self._functions.give().u

    @cached_property
    def cell_errors(self) -> fem.Function:
        """The error on each cell, as a piecewise constant function on the mesh of `function`."""
        return self._functions.give().errors

    @guarded
    def at(self, points: ArrayLike, times: ArrayLike) -> Array:
        """Return u_h at points (n, dim) of Ω, on every rank: (points, times) + its value shape."""
        copy = self._copy.borrow()
        mesh = copy.u.function_space.mesh
        x = as_points(mesh, points, mesh.geometry.dim - 1, "points")
        t = as_times(mesh, times, self._T)
        pairs = np.column_stack([np.repeat(x, t.size, axis=0), np.tile(t.ravel(), len(x))])
        located = copy.locator(pairs, "a receiver and its time")
        values = located.spread(mesh.comm, located.evaluate(copy.u))
        return values.reshape(len(x), *t.shape, *copy.u.ufl_shape)

    @guarded
    def write(self, path: str | os.PathLike[str]) -> None:
        """Write u_h on its mesh for ParaView, as `.pvd`, `.xdmf` or `.bp`; time is an axis."""
        write_series(path, [(0.0, [self._copy.borrow().u])])

    @guarded
    def plot(self, axes: "Axes | None" = None, *, mesh: bool = True, component: int = 0) -> "Axes":
        """Draw a 1+1 solution's `component`, and its mesh, on Matplotlib axes. Return them."""
        import matplotlib.pyplot as plt  # slow to import, and most runs draw nothing
        from matplotlib.collections import LineCollection

        with parallel.together(self._copy.comm):
            mesh = checks.flag("mesh", mesh)
            if not isinstance(axes, plt.Axes | None):
                raise ValueError(f"axes must be Matplotlib axes, got {type(axes).__name__}")
        W = self._copy.borrow().u.function_space
        with parallel.together(W.mesh.comm):
            if checks.real("component", component) not in range(W.value_size):
                raise ValueError(f"component must be from 0 to {W.value_size - 1}, got {component}")
        domain = W.mesh
        geometry, topology = domain.geometry, domain.topology
        if topology.dim != 2:
            raise ValueError("plot draws 1+1 solutions; write a 2+1 solution for ParaView")
        cells = geometry.dofmaps[0][: topology.index_map(2).size_local]
        edges = geometry.x[cells[:, basix.topology(domain.basix_cell())[1]], :2]
        edges = parallel.gather(domain.comm, edges.reshape(-1, 2, 2))
        a, b = edges[..., 0].min(), edges[..., 0].max()
        centres = (np.arange(_PIXELS) + 0.5) / _PIXELS
        values = self.at(a + (b - a) * centres, self._T * centres)
        values = values.reshape(_PIXELS, _PIXELS, -1)[..., int(component)]

        axes = axes or plt.subplots(layout="constrained")[1]
        top, extent = np.abs(values).max() or 1.0, (a, b, 0.0, self._T)
        image = axes.imshow(
            values.T, "coolwarm", aspect="auto", vmin=-top, vmax=top, origin="lower", extent=extent
        )
        if mesh:
            width = min(0.5, 30 / np.sqrt(len(edges)))
            axes.add_collection(LineCollection(list(edges), lw=width, color="0.1", rasterized=True))
        axes.set(xlabel="$x$", ylabel="$t$", xlim=(a, b), ylim=(0, self._T))
        axes.figure.colorbar(image, ax=axes, label="$u_h$" + f"[{component}]" * bool(W.value_shape))
        return axes
