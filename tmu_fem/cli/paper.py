"""`tmu-fem paper`: Table 1 and Figure 1."""

from argparse import Namespace
from typing import TYPE_CHECKING

import numpy as np

from tmu_fem.cli import example, output
from tmu_fem.ode.solution import OdeSolution
from tmu_fem.ode.solve import solve_ode

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_LABELS = {1.0: ("1", "1"), 1e3: ("1000", "1000"), 1e5: ("1e5", "10^5")}  # as text, as LaTeX


def run(arguments: Namespace) -> None:
    output.check_paths(arguments.csv, arguments.latex, plot=arguments.plot)
    solutions = {
        mu: [solve_ode(example.load(mu), mu=mu, T=1.0, cells=n) for n in example.CELLS]
        for mu in example.MUS
    }
    exact = example.u, example.du
    true = {mu: [s.error_norms(*exact) for s in solutions[mu]] for mu in example.MUS}
    gauss = {mu: [s.error_norms(*exact, gauss_points=5) for s in solutions[mu]] for mu in true}

    columns = [("L2", 1.0, [error.l2 for error in true[1.0]])]
    columns += [("H1", mu, [error.h1 for error in gauss[mu]]) for mu in true]
    columns += [("true H1", mu, [error.h1 for error in true[mu]]) for mu in true]

    cells = example.CELLS
    numbers: list[list[float]] = [list(cells), [1 / n for n in cells]]
    table = [["", "N", *map(str, cells)], ["", "h", *(output.fixed(1 / n, 3) for n in cells)]]
    names, headings = ["N", "h"], ["$N$", "$h$"]
    for norm, mu, errors in columns:
        label, tex = _LABELS[mu]
        rates = output.rates(cells, errors)
        numbers += [errors, rates]
        table.append([f"mu={label}", norm, *(f"{error:.2e}" for error in errors)])
        table.append(["", "eoc", *(output.fixed(rate, 2) for rate in np.nan_to_num(rates))])
        name = f"{norm.replace(' ', '_').lower()}_mu_{label}"
        names += [name, f"{name}_eoc"]
        headings += [rf"{norm[:-2]}${norm[-2]}^{norm[-1]}$, $\mu={tex}$", "eoc"]
    rows = list(zip(*table, strict=True))

    print("Table 1 of arXiv:2509.02288, u = t^2 (1-t)^(3/4), and beside it the true H1 errors\n")
    print(output.text_table([(*row[:10], "|", *row[10:]) for row in rows]))
    print(
        "\nThe paper's H1 errors equal a 5-point Gauss rule per cell, "
        "which misses part of the singularity at t = 1."
    )
    output.save(
        (arguments.csv, output.csv_file(names, zip(*numbers, strict=True))),
        (arguments.latex, output.latex_file(headings, rows[2:])),
        (arguments.plot, output.picture_file(lambda figure: _draw(figure, solutions), (9, 3.2))),
    )


def _draw(figure: "Figure", solutions: dict[float, list[OdeSolution]]) -> None:
    t = np.linspace(0, 1, 2001)
    for axes, mu in zip(figure.subplots(1, 2, sharey=True), (1.0, 1e5), strict=True):
        solution = solutions[mu][example.CELLS.index(32)]
        axes.plot(t, example.u(t), color="0.2", label="$u$")
        axes.plot(solution.nodes, solution(solution.nodes), "o--", ms=3.5, label="$u_h$, 32 cells")
        axes.set(xlabel="$t$", title=rf"$\mu = {_LABELS[mu][1]}$")
        axes.legend()
