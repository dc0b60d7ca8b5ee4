"""The sine-Gordon equation, by `extra=`, by every method of `solve_ivp`, and by leapfrog.

All sides have one lumped Lagrange space of degree 4. The peers take sin u at the nodes, as that
rule allows, and the implicit ones get the sparse Jacobian.
"""

import functools
import itertools
import time
from collections.abc import Callable, Iterator

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from scipy import integrate, sparse

from benchmarks import measure
from tmu_fem import WaveProblem, solve_wave
from tmu_fem.runtime.checks import Array

TARGET, T, LENGTH, DEGREE = 1e-5, 10.0, 20.0, 4
CELLS = {1: 200, 2: 24}  # along a side, by dimension
GRADING = {1: 2.0, 2: 2.6}  # x ∝ ξ to this power: the first cell is 400 times smaller than the last
TIMES = np.linspace(0, T, 11)[1:]
TOLERANCES = TARGET * np.array([30, 10, 3, 1, 0.3, 0.1, 0.03, 0.01, 1e-3])
METHODS = ("Radau", "BDF", "DOP853", "RK45", "RK23", "LSODA")
PATIENCE = 2  # times the best peer so far, after which a run is stopped
PARTS = {
    "matrices": ("assembly.py", "__init__"),
    "assembling the term": ("extra.py", "__call__"),
    "Duhamel's formula": ("duhamel.py", "states"),
    "the basis": ("iteration/method.py", "_extend"),
    "residuals": ("residual.py", "directions"),
    "time mesh": ("amplitudes.py", "adapted"),
}


class TooSlow(Exception):
    pass


class Breather:
    """Half a breather, or in 2D a quarter of a round pulse with its profile.

    Each way starts from the forms, and returns u and u̇ at `TIMES`.
    """

    def __init__(self, dim: int, grading: float) -> None:
        comm, n = MPI.COMM_SELF, CELLS[dim]
        if dim == 1:
            domain = mesh.create_unit_interval(comm, n)
        else:
            domain = mesh.create_unit_square(comm, n, n, mesh.CellType.quadrilateral)
        domain.geometry.x[:] = LENGTH * np.abs(domain.geometry.x) ** grading
        self.V = V = fem.functionspace(domain, ("Lagrange", DEGREE))
        dx = ufl.dx(metadata={"quadrature_rule": "GLL", "quadrature_degree": 2 * DEGREE - 1})
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        self.problem = WaveProblem(
            V,
            T=T,
            stiffness=ufl.dot(ufl.grad(u), ufl.grad(v)) * dx,
            mass=u * v * dx,
            v0=lambda x: 2.4 / np.cosh(0.6 * np.hypot(x[0], x[1])),
            extra=lambda t, u, du, v: ufl.sin(u) * v * dx,
        )
        self._v0 = self.problem.v0(V.tabulate_dof_coordinates().T)
        self._K, self._mass = self._matrices()
        self._exact = self.ours(1e-2 * TARGET)  # the peers, converging to it, confirm it
        self.deadline = np.inf

    def ours(self, tol: float) -> Array:
        sol = solve_wave(self.problem, tol=tol, progress=False)
        return np.array([[sol(t).x.array, sol.derivative(t).x.array] for t in TIMES])

    def ivp(self, method: str, tol: float) -> Array:
        K, mass = self._matrices()
        A, n, start = sparse.diags_array(1 / mass) @ K, mass.size, time.perf_counter()

        def rates(_: float, y: Array) -> Array:
            if time.perf_counter() - start > self.deadline:
                raise TooSlow
            return np.concatenate([y[n:], -(A @ y[:n]) - np.sin(y[:n])])

        def jacobian(_: float, y: Array) -> sparse.csc_array:
            force = -A - sparse.diags_array(np.cos(y[:n]))
            return sparse.block_array([[None, sparse.eye_array(n)], [force, None]], format="csc")

        more = {"jac": jacobian} if method in ("Radau", "BDF") else {}
        y0 = np.append(np.zeros(n), self._v0)
        run = integrate.solve_ivp(rates, (0, T), y0, method, TIMES, rtol=tol, atol=tol, **more)
        return run.y.T.reshape(-1, 2, n)

    def leapfrog(self, share: float) -> Array:
        """Step at this share of the CFL limit."""
        K, mass = self._matrices()
        A, roots = sparse.diags_array(1 / mass) @ K, sparse.diags_array(mass**-0.5)
        top = sparse.linalg.eigsh(roots @ K @ roots, 1, tol=1e-3, return_eigenvectors=False)[0]
        steps = int(np.ceil(TIMES[0] * np.sqrt(top + 1) / (2 * share)))
        dt, u, velocity, frames = TIMES[0] / steps, np.zeros(mass.size), self._v0.copy(), []
        for _ in TIMES:
            velocity -= dt / 2 * (A @ u + np.sin(u))
            for _ in range(steps):
                u += dt * velocity
                force = A @ u + np.sin(u)
                velocity -= dt * force
            velocity += dt / 2 * force
            frames.append([u.copy(), velocity.copy()])
        return np.array(frames)

    def cheapest(self, jobs: Iterator[Callable[[], Array]]) -> tuple[float, float]:
        """Return the seconds and the error of the first job that meets the target."""
        for job in jobs:
            if (error := self._norm(job() - self._exact) / self._norm(self._exact)) <= TARGET:
                return measure.timed(job)[0], error
        raise TooSlow

    def _matrices(self) -> tuple[sparse.csr_array, Array]:
        forms = self.problem.stiffness, self.problem.mass
        K, M = (fem.assemble_matrix(fem.form(form)).to_scipy().copy() for form in forms)
        K.data[np.abs(K.data) < 1e-14 * np.abs(K.data).max()] = 0.0  # what lumping makes zero
        K.eliminate_zeros()
        return sparse.csr_array(K), M.diagonal()

    def _norm(self, frames: Array) -> float:
        return float(np.sqrt(sum(u @ (self._K @ u) + self._mass @ v**2 for u, v in frames)))


def main() -> None:
    for dim, is_graded in itertools.product(CELLS, (True, False)):
        name, goal = ("graded", 2.0) if is_graded else ("uniform", 0.0)
        case, partial = Breather(dim, GRADING[dim] if is_graded else 1.0), functools.partial
        peers = {
            "leapfrog": case.cheapest(partial(case.leapfrog, 0.99 * 0.8**k) for k in range(20))
        }
        for method in METHODS:
            case.deadline = PATIENCE * min(peers.values())[0]
            try:
                peers[method] = case.cheapest(partial(case.ivp, method, tol) for tol in TOLERANCES)
            except (TooSlow, MemoryError):
                continue
        seconds, error = case.cheapest(partial(case.ours, tol) for tol in TOLERANCES)
        others = ", ".join(f"{peer} {s:.2f} s ({e:.0e})" for peer, (s, e) in peers.items())
        figures = f"ours {seconds:.2f} s ({error:.0e}); {others}; the others were stopped"
        ratio = min(peers.values())[0] / seconds
        target = f"{goal:g}" if goal else ""
        if not measure.report(
            f"sine-Gordon on a {name} mesh in {dim}D", figures, ratio, target, ratio >= goal
        ):
            measure.show_profile(measure.profile(partial(case.ours, TARGET), PARTS))
