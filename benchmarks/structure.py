"""A sudden load on the tip of a solid steel cantilever: default options against Newmark."""

import warnings

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from scipy.sparse import linalg

from benchmarks import measure, steppers
from benchmarks.steppers import System
from tmu_fem import ResolutionWarning, Source, WaveProblem, solve_wave
from tmu_fem.runtime.checks import Array

TARGET, TIP, T = 1e-4, np.array([1.0, 0.1, 0.05]), 0.2
TIMES = np.linspace(0, T, 201)
MODES = 150  # in the reference; the others are taken as static, which leaves about 2e-6
TIMED_STEPS = 1000  # all steps cost the same, and all of them would take minutes


def cantilever() -> WaveProblem:
    beam = mesh.create_box(MPI.COMM_WORLD, [np.zeros(3), TIP], [60, 10, 5])
    V = fem.functionspace(beam, ("Lagrange", 1, (3,)))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(beam)
    strains = ufl.inner(ufl.sym(ufl.grad(u)), ufl.sym(ufl.grad(v)))
    root = fem.locate_dofs_geometrical(V, lambda x: x[0] == 0)
    return WaveProblem(
        V,
        T=T,
        stiffness=(2 * 80.8e9 * strains + 121e9 * ufl.div(u) * ufl.div(v)) * ufl.dx,
        mass=7850 * ufl.inner(u, v) * ufl.dx,
        bcs=[fem.dirichletbc(np.zeros(3), root, V)],
        sources=[Source(ufl.conditional(x[0] > 1 - 1e-9, 2e5, 0) * v[2] * ufl.ds, 1.0)],
    )


class Tip:
    """The tip's deflection from the lowest modes: exact in time, or as Newmark's steps give it."""

    def __init__(self, problem: WaveProblem, system: System) -> None:
        node = np.linalg.norm(problem.V.tabulate_dof_coordinates() - TIP, axis=1).argmin()
        self.index = np.searchsorted(system.free, 3 * node + 2)
        mu, modes = linalg.eigsh(system.K.tocsc(), MODES, system.M.tocsc(), sigma=0)
        self._omega, self._amplitudes = np.sqrt(mu), modes[self.index] * (system.b @ modes) / mu
        self._static = linalg.spsolve(system.K.tocsc(), system.b)[self.index]

    def __call__(self, times: Array, step: float = 0.0) -> Array:
        omega = 2 / step * np.arctan(self._omega * step / 2) if step else self._omega
        return self._static - np.cos(np.outer(times, omega)) @ self._amplitudes

    def error(self, values: Array) -> float:
        return float(np.abs(values - self(TIMES)).max() / np.abs(self(TIMES)).max())


def main() -> None:
    warnings.simplefilter("ignore", ResolutionWarning)  # both sides solve in the same space
    problem = cantilever()
    tip = Tip(problem, System(problem))
    ours, values = measure.timed(lambda: solve_wave(problem, progress=False).at([TIP], TIMES))
    error = tip.error(values[0, :, 2])
    candidates = range(TIMES.size - 1, 10**7, 5 * (TIMES.size - 1))
    steps = next(n for n in candidates if tip.error(tip(TIMES, T / n)) <= TARGET)

    def newmark(count: int, ordering: str | None) -> Array:
        system = System(problem)
        system.T, system.signal = count * T / steps, lambda t: np.heaviside(t, 0.5)
        return steppers.newmark(system, count, ordering)

    totals = []
    for ordering in ("nd", "rcm", None):
        start = measure.timed(lambda o=ordering: newmark(steppers.FRAMES, o))[0]
        seconds, frames = measure.timed(lambda o=ordering: newmark(TIMED_STEPS, o))
        totals.append(start + (seconds - start) * steps / (TIMED_STEPS - steppers.FRAMES))
    check = tip(np.array([TIMED_STEPS * T / steps]), T / steps)[0] - frames[-1, 0, tip.index]

    figures = (
        f"ours {ours:.2f} s ({error:.1e}), {steps:,} steps {min(totals):.0f} s, extrapolated from "
        f"{TIMED_STEPS:,}, which meet the modal formula to {abs(check) / tip(TIMES).max():.0e}"
    )
    met = min(totals) >= 20 * ours and error <= TARGET
    measure.report("the steel cantilever, against Newmark", figures, min(totals) / ours, "20", met)
