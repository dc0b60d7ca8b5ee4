"""Timing, profiles, and the lines of the report."""

import cProfile
import json
import pstats
import shutil
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from mpi4py import MPI

LONG, REPEATED = 10, 1.5  # seconds: a run that is timed once, and for how long others are repeated


def once[T](job: Callable[[], T]) -> tuple[float, T]:
    """Return the seconds of one run, and its result."""
    start = time.perf_counter()
    result = job()
    return MPI.COMM_WORLD.allreduce(time.perf_counter() - start, MPI.MAX), result


def timed[T](job: Callable[[], T]) -> tuple[float, T]:
    """Return the best time, and the result. A run that is not `LONG` is repeated."""
    times: list[float] = []
    while sum(times) < (LONG if len(times) == 1 else REPEATED):
        seconds, result = once(job)
        times.append(seconds)
    return min(times), result


def in_turns(*jobs: Callable[[], Any], rounds: int = 3) -> list[tuple[float, Any]]:
    """Return each job's best `timed`. Taking turns, they share the machine's slow spells."""
    runs = [[timed(job) for job in jobs] for _ in range(rounds)]
    return [min(column, key=lambda run: run[0]) for column in zip(*runs, strict=True)]


def report(case: str, figures: str, ratio: float, target: str = "", met: bool = True) -> bool:
    """Print one ratio. Return whether it meets its target."""
    verdict = f" (target {target}: {'met' if met else 'MISSED'})" if target else ""
    print(f"{case}\n    {figures}\n    ratio {ratio:.3g}{verdict}", flush=True)
    return met


def profile(job: Callable[[], Any], parts: dict[str, tuple[str, str]]) -> dict[str, float]:
    """Return the seconds in the named (file, function) pairs and in the rest.

    Each is the best of 3, if the job is short.
    """
    runs = [_profile(job, parts)]
    if MPI.COMM_WORLD.bcast(sum(runs[0].values()) < 3):
        runs += [_profile(job, parts) for _ in range(2)]
    return {label: min(run[label] for run in runs) for label in runs[0]}


def _profile(job: Callable[[], Any], parts: dict[str, tuple[str, str]]) -> dict[str, float]:
    profiler = cProfile.Profile()
    profiler.runcall(job)
    stats: Any = pstats.Stats(profiler)
    seconds = {
        label: sum(
            entry[3]
            for (path, _, name), entry in stats.stats.items()
            if path.endswith(file) and name == function
        )
        for label, (file, function) in parts.items()
    }
    return seconds | {"the rest": stats.total_tt - sum(seconds.values())}


def show_profile(seconds: dict[str, float]) -> None:
    total = sum(seconds.values())
    shares = ", ".join(f"{name} {s / total:.0%}" for name, s in seconds.items() if s > total / 200)
    if shares:
        print(f"    profile: {shares}", flush=True)


def in_new_process(module: str, *arguments: Any, ranks: int = 1) -> dict[str, Any]:
    """Run a module that ends with `answer`, so that its peak memory is its own."""
    mpiexec = shutil.which("mpiexec", path=str(Path(sys.executable).parent)) or "mpiexec"
    launcher = [mpiexec, "-n", str(ranks)] if ranks > 1 else []
    command = [*launcher, sys.executable, "-m", module, *map(str, arguments)]
    output = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True).stdout
    return json.loads(output.splitlines()[-1])


def answer(**figures: Any) -> None:
    """Print figures for `in_new_process`. By default they include the peak memory."""
    figures = {"memory": peak_memory()} | figures
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(figures))


def peak_memory() -> float:
    """Return that of all ranks so far, in GB."""
    lines = Path("/proc/self/status").read_text().splitlines()
    peak = next(line for line in lines if "HWM" in line)
    return MPI.COMM_WORLD.allreduce(int(peak.split()[1])) * 1024 / 1e9
