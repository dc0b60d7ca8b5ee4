"""`tmu-fem convergence`: errors and rates for a manufactured solution."""

import itertools
import math
from argparse import Namespace
from typing import TYPE_CHECKING, Any

import numpy as np

from tmu_fem.cli import output
from tmu_fem.cli.arguments import damping_for
from tmu_fem.cli.formula import Formula, further_term
from tmu_fem.loads import Piecewise, WeakDerivative
from tmu_fem.ode.nodes import MAX_DEGREE, cell_limit, time_nodes
from tmu_fem.ode.solve import solve_ode
from tmu_fem.runtime import checks
from tmu_fem.volterra.forcing import Sampler

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_NAMES = ["mu", "degree", "cells", "l2", "l2_eoc", "h1", "h1_eoc", "h1_mu", "h1_mu_eoc"]
_TEXT = ["mu", "degree", "cells", "L2", "eoc", "H1", "eoc", "H1_mu", "eoc"]
_LATEX = [r"$\mu$", "$p$", "$N$", "$L^2$", "eoc", "$H^1$", "eoc", r"$H^1_\mu$", "eoc"]


def run(arguments: Namespace) -> None:
    output.check_paths(arguments.csv, arguments.latex, plot=arguments.plot)
    degrees = [checks.count("degree", degree, MAX_DEGREE) for degree in arguments.degree]
    cells = sorted({checks.count("cells", n, cell_limit(max(degrees))) for n in arguments.cells})
    t0, T = time_nodes(arguments.t0, arguments.T, 1, None, 1).tolist()
    oscillators = [(mu, damping_for(mu, arguments)) for mu in arguments.mu]

    studies: list[list[tuple[Any, ...]]] = []
    for (mu, c), degree in itertools.product(oscillators, degrees):
        formula = Formula(arguments.exact, mu=mu, c=c, T=T)
        u, du = formula.function(), formula.derivative()
        # As a weak derivative, u'' needs no more than u' in L², and it carries u'(t0) with it.
        f = WeakDerivative(du) + mu * Piecewise(u, [])
        if c:
            f += c * Piecewise(du, [])
        if extra := further_term(arguments.extra, mu=mu, c=c, T=T):
            f += _along(extra, u, du)
        u0 = _initial_value(u, du, t0, T)
        errors = []
        for n in cells:
            solution = solve_ode(
                f, mu=mu, damping=c, extra=extra, t0=t0, T=T, cells=n, degree=degree, u0=u0
            )
            l2, h1 = solution.error_norms(u, du)
            errors.append((l2, h1, math.hypot(h1, math.sqrt(mu) * l2)))
        columns = [x for e in zip(*errors, strict=True) for x in (e, output.rates(cells, e))]
        studies.append([(mu, degree, *row) for row in zip(cells, *columns, strict=True)])

    numbers = list(itertools.chain(*studies))
    rows = [
        [f"{mu:g}", str(degree), str(n)]
        + [output.fixed(x, 2) if i % 2 else f"{x:.2e}" for i, x in enumerate(values)]
        for mu, degree, n, *values in numbers
    ]
    print(output.text_table([_TEXT, *rows]))
    output.save(
        (arguments.csv, output.csv_file(_NAMES, numbers)),
        (arguments.latex, output.latex_file(_LATEX, rows)),
        (arguments.plot, output.picture_file(lambda figure: _draw(figure, studies), (9, 4))),
    )


def _along(extra: Any, u: Any, du: Any) -> Any:
    """Return the further term of the exact solution, as a function of t."""
    return lambda t: extra(t, u(t), du(t))


def _initial_value(u: Any, du: Any, t0: float, T: float) -> float:
    """Return u(t0), as a limit if need be, having checked that u is the integral of `du`."""
    sampler = Sampler(t0, T)
    values = sampler.function(u, "the exact solution").panels
    slopes = sampler.function(du, "the exact solution's derivative").panels
    # Over the width of a singular panel, a function in H¹ may still change by ‖u'‖ √width.
    slack = 1e-8 * values.bound() + 1e-5 * math.sqrt(slopes.inner(slopes) * (T - t0))
    if (edge := values.first_jump(slack)) is not None:
        raise ValueError(f"the exact solution jumps at t = {edge:.6g}, so it is not in H1")
    u0 = float(u(t0))
    return u0 if math.isfinite(u0) else float(values(np.array(t0)))


def _draw(figure: "Figure", studies: list[list[tuple[Any, ...]]]) -> None:
    for axes, column, title in zip(figure.subplots(1, 2), (3, 5), ("$L^2$", "$H^1$"), strict=True):
        for study, marker in zip(studies, itertools.cycle("os^vD")):
            table = np.array(study)
            label = rf"$\mu$ = {study[0][0]:g}, $p$ = {study[0][1]}"
            errors = np.maximum(table[:, column], 1e-300)
            axes.loglog(table[:, 2], errors, marker=marker, mfc="none", label=label)
        axes.set(xlabel="cells", title=f"{title} error")
        axes.set_xticks(table[:, 2], [f"{n:g}" for n in table[:, 2]])
        axes.set_xticks([], minor=True)
        axes.grid(alpha=0.3)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside right upper")
