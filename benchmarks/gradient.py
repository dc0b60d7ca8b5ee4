"""A shot's gradient: its error, its cost over a solve and over Devito, and many shots on 2 ranks.

The model is the survey's, with a constant density and with a slow spot that the data do not have.
The control is the speed at every node, in the PML too. Each cost is from a process of its own.
"""

import json
import os
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem

import tmu_fem as tmu
from benchmarks import measure, survey
from benchmarks import survey_model as model
from benchmarks.survey_model import Array

SETTINGS = survey.OURS[1e-2]
SHOT, SPOT = 1.0, (1.4, 0.5, 0.2, 0.05)  # the spot's x, z, radius, and share of the speed
RECEIVERS = [(x, model.TOWED) for x in model.RECEIVERS]
STEP, TIGHT = 2e-4, 1e-8  # of the central differences, and the tolerance of their solves
TOL, SHOTS = 1e-2, 8  # the survey's looser tol needs a time mesh of its own
TOLERANCES = TOL, 1e-4
PARTS = {
    "the solve": ("gradients/setting.py", "solve"),
    "the adjoint": ("gradients/companion.py", "evolved"),
    "the laws' derivatives": ("gradients/setting.py", "operators"),
    "the pairs": ("gradients/terms/operators.py", "pull"),
}
WAITING = {"waiting for the other rank": ("gradients/misfit.py", "_apart")}


class Case:
    """The problem with the spot. `towards` leads from its speed `c` to the true one."""

    def __init__(self, comm: MPI.Intracomm = MPI.COMM_WORLD) -> None:
        self.problem = survey.problem(SETTINGS, comm=comm)
        self.problem.sources = source(SHOT)
        self.c, density = self.problem.mass.coefficients()
        density.x.array[:] = 1.0
        (x, z, _), (across, down, radius, share) = self.problem.V.tabulate_dof_coordinates().T, SPOT
        spot = np.exp(-((x - across) ** 2 + (z - down) ** 2) / radius**2)
        self.towards = share * spot * self.c.x.array
        self.c.x.array[:] -= self.towards

    def traces(self, tol: float = TOL, change: Array | float = 0.0) -> Array:
        start = self.c.x.array.copy()
        self.c.x.array[:] += change
        traces = tmu.solve_wave(self.problem, tol=tol, progress=False).at(RECEIVERS, model.TIMES)
        self.c.x.array[:] = start
        return traces

    def gradient(self, weigh: Callable[[Array], Array], tol: float = TOL) -> Array:
        arguments = self.problem, self.c, RECEIVERS, model.TIMES
        with tmu.linearize(*arguments, tol=tol, progress=False) as linear:
            (gradient,) = linear.gradient(weigh(linear.traces))
        assert isinstance(gradient, fem.Function)
        return gradient.x.array


def source(x: float) -> tmu.PointSource:
    return tmu.PointSource([x, model.TOWED], tmu.Ricker(model.FREQUENCY, model.DELAY))


def errors(case: Case, residual: Array) -> None:
    """Along the gradient itself, and along a rough direction that is alike in size at each node."""
    generator = np.random.default_rng(0)
    weights = residual + residual.std() * generator.standard_normal(residual.shape)
    gradients = [case.gradient(lambda _: weights, tol) for tol in TOLERANCES]
    direction = np.sign(gradients[-1]) * generator.random(gradients[-1].size)
    after, before = (case.traces(TIGHT, step * direction) for step in (STEP, -STEP))
    slope = np.sum(weights * (after - before)) / (2 * STEP)
    whole = np.linalg.norm(gradients[0] - gradients[-1]) / np.linalg.norm(gradients[-1])
    for tol, gradient in zip(TOLERANCES, gradients, strict=True):
        error = abs(gradient @ direction / slope - 1)
        figures = f"{error:.1e} along a rough direction, with weights that are half noise"
        if gradient is not gradients[-1]:
            error, figures = max(error, whole), f"{figures}; {whole:.1e} from the tighter one in l2"
        title = f"the gradient's error for tol={tol:g}, over tol"
        measure.report(title, figures, error / tol, "at most 10", error <= 10 * tol)


def costs(data: Path) -> None:
    one, ours = (measure.in_new_process(__name__, job, data) for job in ("solve", "gradient"))
    figures = "{seconds:.2f} s, {memory:.2f} GB".format
    both, ratio = f"{figures(**ours)}; one solve {figures(**one)}", ours["seconds"] / one["seconds"]
    title = "traces and gradient, over one solve's"
    measure.report(f"{title} time", both, ratio, "at most 2.5", ratio <= 2.5)
    measure.show_profile(ours["profile"])
    ratio, own = (
        ours["memory"] / one["memory"],
        (ours["memory"] - ours["before"]) / (one["memory"] - one["before"]),
    )
    measure.report(
        f"{title} memory",
        f"{own:.2f} without the {one['before']:.2f} GB before either",
        ratio,
        "at most 2",
        ratio <= 2,
    )

    if not survey.DEVITO_PYTHON.exists():
        print(f"Devito's rows are skipped: there is no {survey.DEVITO_PYTHON}")
        return
    peer = by_devito()
    both = f"ours {figures(**ours)}, Devito {figures(**peer)} with its compile"
    both += f", and {peer['again']:.2f} s for a further shot"
    slopes = f"the slope of log(misfit) is {ours['slope']:.3f}, and Devito's {peer['slope']:.3f}"
    for name, shown, target in (("seconds", both, 1.0), ("memory", slopes, 0.5)):
        ratio, title = ours[name] / peer[name], f"one shot's gradient, over Devito's {name}"
        measure.report(title, shown, ratio, f"at most {target:g}", ratio <= target)


def by_devito() -> dict[str, float]:
    script = Path(__file__).with_name("gradient_devito.py")
    command = list(map(str, [survey.DEVITO_PYTHON, script, SHOT, *SPOT]))
    with tempfile.TemporaryDirectory() as cache:
        variables = os.environ | {"TMPDIR": cache, "DEVITO_LOGGING": "WARNING"}
        run = subprocess.run(command, env=variables, stdout=subprocess.PIPE, check=True)
    return json.loads(run.stdout.splitlines()[-1])


def on_ranks(data: Path) -> None:
    one, two = (measure.in_new_process(__name__, "shots", data, ranks=n) for n in (1, 2))
    figures = f"{one['seconds']:.1f} s on 1 rank, {two['seconds']:.1f} s on 2; "
    figures += f"the gradients' norms differ by {abs(two['norm'] / one['norm'] - 1):.0e}"
    ratio = one["seconds"] / two["seconds"]
    title = f"{SHOTS} shots, faster on 2 ranks"
    if not measure.report(title, figures, ratio, "at least 1.8", ratio >= 1.8):
        measure.show_profile(measure.in_new_process(__name__, "profile", data, ranks=2)["profile"])


def alone(job: str, observed: Array) -> dict[str, Any]:
    """Return the figures of one job, in this process."""
    case, before = Case(MPI.COMM_SELF), measure.peak_memory()
    if job == "solve":
        return {"seconds": measure.timed(case.traces)[0], "before": before}
    if job in ("shots", "profile"):  # the same data serve each shot, since only the cost counts
        places = np.linspace(0.3, model.WIDTH - 0.3, SHOTS)
        shots = [tmu.Shot(source(x), RECEIVERS, model.TIMES, observed) for x in places]
        options = {"tol": TOL, "comm": MPI.COMM_WORLD, "progress": False}
        with tmu.Misfit(case.problem, case.c, shots, **options) as misfit:
            if job == "profile":
                return {"profile": measure.profile(partial(misfit, misfit.x), PARTS | WAITING)}
            seconds, (_, gradient) = measure.once(partial(misfit, misfit.x))
        return {"seconds": seconds, "norm": np.linalg.norm(gradient)}

    def logarithmic(traces: Array) -> Array:
        return 2 * (traces - observed) / np.sum((traces - observed) ** 2)

    seconds, gradient = measure.timed(partial(case.gradient, logarithmic))
    figures = {"seconds": seconds, "memory": measure.peak_memory(), "before": before}
    profile = measure.profile(partial(case.gradient, logarithmic), PARTS)
    return figures | {"slope": gradient @ case.towards, "profile": profile}


def main() -> None:
    warnings.simplefilter("ignore", tmu.ResolutionWarning)
    case = Case()
    observed = case.traces(TOLERANCES[-1], case.towards)
    errors(case, case.traces() - observed)
    with tempfile.TemporaryDirectory() as folder:
        np.save(data := Path(folder, "observed.npy"), observed)
        costs(data)
        on_ranks(data)


if __name__ == "__main__":
    warnings.simplefilter("ignore", tmu.ResolutionWarning)
    measure.answer(**alone(sys.argv[1], np.load(sys.argv[2])))
