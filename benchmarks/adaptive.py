"""The whole error on the L-shape: `adapt_wave` against one solve, and against uniform meshes."""

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh

from benchmarks import measure
from tmu_fem import Ricker, Source, WaveProblem, adapt_wave, solve_wave
from tmu_fem.results.solution import MeshStep

TOL, MOST_UNKNOWNS, FIRST = 1e-3, 15_000, 8
UNIFORM = (32, 64, 128)  # cells across; the one that meets TOL has millions of unknowns


def cubics(n: int) -> fem.FunctionSpace:
    """Return the space on [−1, 1]² without its lower right quarter, with n cells across."""
    square = mesh.create_rectangle(MPI.COMM_WORLD, [np.full(2, -1.0), np.ones(2)], [n, n])
    cells = np.arange(square.topology.index_map(2).size_local, dtype=np.int32)
    x, y, _ = mesh.compute_midpoints(square, 2, cells).T
    room = mesh.create_submesh(square, 2, cells[(x < 0) | (y > 0)])[0]
    return fem.functionspace(room, ("Lagrange", 3))


def build(V: fem.FunctionSpace) -> WaveProblem:
    walls = mesh.locate_entities_boundary(V.mesh, 1, lambda x: np.full(x.shape[1], True))
    fixed = fem.dirichletbc(0.0, fem.locate_dofs_topological(V, 1, walls), V)
    shot = Source(lambda x: np.exp(-50 * ((x[0] + 0.4) ** 2 + (x[1] - 0.3) ** 2)), Ricker(1.5))
    return WaveProblem(V, T=3, bcs=[fixed], sources=[shot])


def uniform(n: int) -> tuple[int, float, float]:
    """Return the unknowns, the whole relative error, and the time of one solve with no estimate."""
    V = cubics(n)
    step = last_step(adapt_wave(build, V, progress=False).history)
    seconds = measure.timed(lambda: solve_wave(build(V), tol=TOL, progress=False))[0]
    return step.unknowns, step.error / step.norm, seconds


def last_step(history: list[MeshStep] | None) -> MeshStep:
    if not history:
        raise RuntimeError("adapt_wave gave no history")
    return history[-1]


def main() -> None:
    V = cubics(FIRST)
    sol = adapt_wave(build, V, tol=TOL, progress=False)
    step, W = last_step(sol.history), sol(0).function_space
    (ours, _), (one, _) = measure.in_turns(
        lambda: adapt_wave(build, V, tol=TOL, progress=False),
        lambda: solve_wave(build(W), tol=TOL, progress=False),
    )
    figures = (
        f"{len(sol.history or ())} meshes {ours:.2f} s, {step.unknowns:,} unknowns "
        f"({step.error / step.norm:.1e}), one solve_wave on the last {one:.2f} s"
    )
    met = ours <= 8 * one and sol.converged and step.unknowns <= MOST_UNKNOWNS
    measure.report("the L-shape, against one solve", figures, ours / one, "at most 8", met)

    unknowns, errors, seconds = np.transpose([uniform(n) for n in UNIFORM])
    rate = np.log(errors[-2] / errors[-1]) / np.log(unknowns[-1] / unknowns[-2])
    growth = (errors[-1] / TOL) ** (1 / rate)
    measured = ", ".join(
        f"{n:,.0f} unknowns {s:.2f} s ({error:.1e})"
        for n, s, error in zip(unknowns, seconds, errors, strict=True)
    )
    figures = (
        f"{measured}; extrapolated at N^(-{rate:.2f}), with time in proportion to N: "
        f"{growth * unknowns[-1]:.1e} unknowns {growth * seconds[-1]:.0f} s for one solve_wave"
    )
    ratio = growth * seconds[-1] / ours
    measure.report("the L-shape, against uniform meshes", figures, ratio, "20", ratio >= 20)
