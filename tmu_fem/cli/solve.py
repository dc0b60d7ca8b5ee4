"""`tmu-fem solve`: one load, from a formula or a file."""

from argparse import Namespace
from typing import TYPE_CHECKING, Any

from mpi4py import MPI

import numpy as np

from tmu_fem.cli import output
from tmu_fem.cli.arguments import FILE_OPTIONS, damping_for, record_of
from tmu_fem.cli.formula import Formula, further_term
from tmu_fem.loads import Piecewise
from tmu_fem.ode.nodes import MAX_CELLS
from tmu_fem.ode.solution import OdeSolution
from tmu_fem.ode.solve import solve_ode
from tmu_fem.runtime import checks, parallel
from tmu_fem.volterra.panels import subdivide

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def run(arguments: Namespace) -> None:
    output.check_paths(arguments.csv, plot=arguments.plot, source=arguments.file)
    with parallel.together(MPI.COMM_WORLD):
        c = damping_for(arguments.mu, arguments)
        checks.real("--scale", arguments.scale)
        if arguments.points is not None:
            checks.count("--points", arguments.points, MAX_CELLS)
        f, t0, T = _load(arguments, c)
        extra = further_term(arguments.extra, mu=arguments.mu, c=c, T=checks.real("T", T))
    tol = 1e-6 if arguments.tol is None and arguments.cells is None else arguments.tol
    degree = (1 if tol is None else 4) if arguments.degree is None else arguments.degree
    solution = solve_ode(
        arguments.scale * Piecewise(f, arguments.breaks),
        mu=arguments.mu,
        damping=c,
        extra=extra,
        t0=t0,
        T=T,
        cells=arguments.cells,
        tol=tol,
        degree=degree,
        u0=arguments.u0,
        v0=arguments.v0,
    )
    relative = solution.error / solution.norm if solution.norm else solution.error
    print(f"{solution.nodes.size - 1} cells of degree {degree} on [{t0:.10g}, {T:.10g}]")
    print(f"error in H1_mu: {solution.error:.3e} (relative: {relative:.3e})")
    print(f"u(T) = {solution(T):.12g}")

    t = solution.nodes if arguments.points is None else np.linspace(t0, T, int(arguments.points))
    rows = zip(t, solution(t), solution.derivative(t), strict=True)
    output.save(
        (arguments.csv, output.csv_file(["t", "u", "du"], rows)),
        (arguments.plot, output.picture_file(lambda figure: _draw(figure, solution), (8, 5))),
    )


def _load(arguments: Namespace, c: float) -> tuple[Any, float, float]:
    """Return the load, t0 and T."""
    t0, T = arguments.t0, arguments.T
    if arguments.file is None:
        if T is None:
            raise ValueError("a formula needs the final time, --T")
        if given := [key for key in FILE_OPTIONS if vars(arguments)[key] is not None]:
            raise ValueError(f"--{given[0]} goes with --file")
        formula = Formula(arguments.load, mu=arguments.mu, c=c, T=checks.real("T", T))
        return formula.function(), t0 or 0, T
    record = record_of(arguments)
    return record, record.times[0] if t0 is None else t0, record.times[-1] if T is None else T


def _draw(figure: "Figure", solution: OdeSolution) -> None:
    nodes, cells = solution.nodes, solution.nodes.size - 1
    t = subdivide(nodes, np.full(cells, max(4000 // cells, min(solution.degree, 4))))
    top, bottom = figure.subplots(2, sharex=True, height_ratios=[2, 1])
    top.plot(t, solution(t), lw=1)
    top.set(ylabel="$u_h$")
    bottom.step(
        nodes, np.append(solution.cell_errors, solution.cell_errors[-1]), where="post", lw=1
    )
    bottom.set(xlabel="$t$", ylabel="error per cell", yscale="log" if solution.error else "linear")
