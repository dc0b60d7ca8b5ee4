"""The propagator for any Ω and any c: the modes of `solve_wave`."""

import functools

import numpy as np
from dolfinx import fem

from tmu_fem.problem.description import WaveProblem
from tmu_fem.results.windows import Window
from tmu_fem.runtime import parallel
from tmu_fem.runtime.checks import Array
from tmu_fem.runtime.guard import guarded
from tmu_fem.space import fields
from tmu_fem.space.points import Locator
from tmu_fem.spacetime.domain import Cylinder, check_points
from tmu_fem.volterra.panels import locate
from tmu_fem.wave.solve import solve_wave

_CACHE_BYTES = 2**29


class ModalPropagator:
    """Duhamel's formula in the problem's space V, which therefore caps the accuracy.

    Making one runs `solve_wave` with the tolerance `tol`, and keeps the result as `solution`.
    """

    @guarded
    def __init__(self, problem: WaveProblem, *, tol: float | None = None) -> None:
        Cylinder(problem).check_duration()
        self.solution = solve_wave(problem, tol=tol)
        self._V, self._T = problem.V, problem.T
        self._windows = windows = self.solution._windows
        self._locator = Locator(problem.V.mesh)
        self._lifts = windows.all[0].evolution.lifts  # the same in every window
        self._lift_vectors = _with_ghosts(self._V, self._lifts.vectors)
        self._cells = [(w, k) for w in windows.all for k in range(w.amplitudes.nodes.size - 1)]
        size = 8 * (windows.degree + 1) * problem.V.dofmap.index_map.size_global
        # A cache of a bound method would be a cycle, and keep the mesh until the next collection.
        series_on = functools.partial(_series_on, self._V, self._cells)
        self._series = functools.lru_cache(_CACHE_BYTES // size + 1)(series_on)

    def __call__(self, x: Array, t: Array) -> tuple[Array, Array]:
        """Return u_t (n,) and ∇u (n, dim) at this rank's points x (n, dim) and times t (n,)."""
        V, comm, nodes = self._V, self._V.mesh.comm, self._windows.nodes
        with parallel.together(comm):
            x, t = check_points(x, t, V.mesh.geometry.dim, self._T)
        located, own = self._locator.any_rank(x, "a point of the space-time mesh")
        t = np.concatenate(comm.allgather(t))
        cells = locate(nodes, t)
        needed = np.flatnonzero(np.bincount(cells))
        t, cells = t[located.index], cells[located.index]

        dofs = V.dofmap.list[located.cells]
        signals = self._lifts.at(t)
        state = np.einsum("snl,ndl->snd", signals, self._lift_vectors[dofs])  # u and u_t there
        order = np.argsort(cells, kind="stable")
        starts = np.searchsorted(cells[order], np.arange(nodes.size))
        for k in needed.tolist():
            i = order[starts[k] : starts[k + 1]]
            window, cell = self._cells[k]
            values, slopes = window.amplitudes.polynomials(cell, t[i])
            series = self._series(k).take(dofs[i], axis=0)
            state[:, i] += [np.einsum("ndp,pn->nd", series, rows) for rows in (values, slopes)]

        result = np.zeros((t.size, 1 + x.shape[1]))
        if t.size:
            table = V.element.basix_element.tabulate(1, located.reference)[..., 0]
            result[:, 0] = np.einsum("nd,nd->n", table[0], state[1])
            gradient = np.einsum("knd,nd->nk", table[1:], state[0])
            result[:, 1:] = np.einsum("nk,nkg->ng", gradient, located.inverse)
        result = located.spread(comm, result)[own]
        return result[:, 0], result[:, 1:]


def _series_on(V: fem.FunctionSpace, cells: list[tuple[Window, int]], k: int) -> Array:
    """Return the modes' part of u on one time cell, with shape (local dofs, degree + 1)."""
    (evolution, amplitudes), cell = cells[k]
    series = amplitudes.series[:, cell]
    no_lifts = np.zeros((len(series), len(evolution.lifts.signals)))
    return _with_ghosts(V, evolution.vectors(series, no_lifts))


def _with_ghosts(V: fem.FunctionSpace, vectors: Array) -> Array:
    return np.column_stack([fields.function(V, row).x.array for row in vectors])
