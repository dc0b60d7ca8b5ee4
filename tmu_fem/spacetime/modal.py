"""The propagator for any problem: the modes of `solve_wave`."""

import functools
import itertools

import numpy as np
from dolfinx import fem

from tmu_fem.problem.description import WaveProblem
from tmu_fem.results.windows import Window
from tmu_fem.runtime import parallel
from tmu_fem.runtime.checks import Array
from tmu_fem.runtime.guard import guarded
from tmu_fem.space import elements, fields
from tmu_fem.space.points import Located, Locator
from tmu_fem.spacetime.cylinder.domain import Cylinder, check_points
from tmu_fem.volterra.panels import locate
from tmu_fem.wave.solve import solve_wave

_CACHE_BYTES = 2**29


class ModalPropagator:
    """Duhamel's formula in the problem's space V, which therefore caps the accuracy.

    Making one runs `solve_wave` with the tolerance `tol`, and keeps the result as `solution`.
    """

    @guarded
    def __init__(self, problem: WaveProblem, *, tol: float | None = None) -> None:
        cylinder = Cylinder(problem)
        cylinder.check_duration()
        self._gives_u = cylinder.medium.needs_u
        self.solution = solve_wave(problem, tol=tol)
        self._V, self._T = problem.V, problem.T
        self._windows = windows = self.solution._windows
        self._locator = Locator(problem.V.mesh)
        self._cells = [(w, k) for w in windows.all for k in range(w.amplitudes.nodes.size - 1)]
        size = 8 * (windows.degree + 1) * elements.unknowns(self._V)
        # A cache of a bound method would be a cycle, and keep the mesh until the next collection.
        series_on = functools.partial(_series_on, self._V, self._cells)
        self._series = functools.lru_cache(_CACHE_BYTES // size + 1)(series_on)

    def __call__(self, x: Array, t: Array) -> tuple[Array, ...]:
        """Return u_t and ∇u at this rank's points x (n, dim) and times t (n,), as `Propagator`.

        If the stiffness form holds u itself, that comes third.
        """
        V, comm = self._V, self._V.mesh.comm
        with parallel.together(comm):
            x, t = check_points(x, t, V.mesh.geometry.dim, self._T)
        located, own = self._locator.any_rank(x, "a point of the space-time mesh")
        count, dim = located.cells.size, x.shape[1]
        result = np.zeros((count, V.value_size, dim + 2))  # ∇u, u_t and u
        nodal = self._nodal(located, np.concatenate(comm.allgather(t)))
        if count:
            u, velocity = nodal.reshape(2, count, -1, V.value_size)
            table = V.element.basix_element.tabulate(1, located.reference)[..., 0]
            gradient = np.einsum("knd,ndc->nck", table[1:], u)
            result[..., :dim] = np.einsum("nck,nkg->ncg", gradient, located.inverse)
            result[..., dim] = np.einsum("nd,ndc->nc", table[0], velocity)
            result[..., dim + 1] = np.einsum("nd,ndc->nc", table[0], u)
        result = located.spread(comm, result)[own].reshape(len(x), *V.value_shape, dim + 2)
        return (result[..., dim], result[..., :dim], result[..., dim + 1])[: 2 + self._gives_u]

    def _nodal(self, located: Located, all_times: Array) -> Array:
        """Return u and u_t at the dofs of each point's cell, with shape (2, points, dofs)."""
        t, nodes = all_times[located.index], self._windows.nodes
        dofs = elements.cell_dofs(self._V, located.cells)
        cells = locate(nodes, all_times)
        needed, cells = np.flatnonzero(np.bincount(cells)), cells[located.index]
        order = np.argsort(cells, kind="stable")
        starts = np.searchsorted(cells[order], np.arange(nodes.size))

        state = np.zeros((2, *dofs.shape))
        for k in needed.tolist():
            i = order[starts[k] : starts[k + 1]]
            window, cell = self._cells[k]
            values, slopes = window.amplitudes.polynomials(cell, t[i])
            series = self._series(k).take(dofs[i], axis=0)
            state[:, i] = [np.einsum("ndp,pn->nd", series, rows) for rows in (values, slopes)]

        # Neighbouring windows mostly share their lifts.
        for lifts, run in itertools.groupby(needed, lambda k: self._cells[k][0].evolution.lifts):
            run_cells = list(run)
            i = order[starts[run_cells[0]] : starts[run_cells[-1] + 1]]
            vectors = _with_ghosts(self._V, lifts.vectors)
            state[:, i] += np.einsum("snl,ndl->snd", lifts.at(t[i]), vectors[dofs[i]])
        return state


def _series_on(V: fem.FunctionSpace, cells: list[tuple[Window, int]], k: int) -> Array:
    """Return the modes' part of u on one time cell, with shape (local dofs, degree + 1)."""
    (evolution, amplitudes), cell = cells[k]
    series = amplitudes.series[:, cell]
    no_lifts = np.zeros((len(series), len(evolution.lifts.signals)))
    return _with_ghosts(V, evolution.vectors(series, no_lifts))


def _with_ghosts(V: fem.FunctionSpace, vectors: Array) -> Array:
    return np.column_stack([fields.function(V, row).x.array for row in vectors])
