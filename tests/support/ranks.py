"""Start Python on several ranks, and keep the ranks for many scripts.

A rank takes seconds to import DOLFINx, which is longer than most scripts run.
"""

import contextlib
import gc
import io
import json
import os
import runpy
import shutil
import subprocess
import sys
import tempfile
import threading
import time
import traceback
import warnings
from pathlib import Path
from unittest import mock

from mpi4py import MPI

from tests.support.compiled_forms import compile_plainly

ROOT = Path(__file__).parents[2]
TIMEOUT = 280  # seconds, after which a run is taken to hang
NAP = 0.05  # seconds between looks for the next script; waiting inside MPI would take a core
ANSWER = "printed: "


def command(*arguments, ranks=1):
    beside = shutil.which("mpiexec", path=str(Path(sys.executable).parent))
    launcher = [beside or "mpiexec", "-n", str(ranks)] if ranks > 1 else []
    return [*launcher, sys.executable, *map(str, arguments)]


def environment(path=()):
    folders = [*map(str, path), str(ROOT), *filter(None, [os.environ.get("PYTHONPATH")])]
    return {
        "OMPI_ALLOW_RUN_AS_ROOT": "1",
        "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
        # There may be more ranks than cores, so one that waits must soon give up its core.
        "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
        "OMPI_MCA_mpi_yield_when_idle": "1",
        "MPIR_CVAR_CH4_PROGRESS_THROTTLE": "1",  # MPICH sleeps between probes, which MUMPS makes,
        "MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT": "32",
        "MPIR_CVAR_ENABLE_HEAVY_YIELD": "1",  # and in collective calls
        "MPIR_CVAR_POLLS_BEFORE_YIELD": "10",
        "UCX_TLS": "self,sm",  # all are on this machine, and polling a socket is a system call
        **os.environ,
        "PYTHONPATH": os.pathsep.join(folders),
        "OPENBLAS_NUM_THREADS": "1",
        "PYTHONDONTWRITEBYTECODE": "",  # or each new process would compile the package again
    }


def run_here(script, arguments, folder):
    """Run a file as `__main__` in this process, and return what it prints."""
    with (
        contextlib.chdir(folder),
        contextlib.redirect_stdout(io.StringIO()) as printed,
        warnings.catch_warnings(),
        mock.patch.object(sys, "argv", [script, *arguments]),
    ):
        runpy.run_path(script, run_name="__main__")
    return printed.getvalue()


class Team:
    """Ranks that run one script after another. An error on any of them ends them all."""

    def __init__(self, ranks):
        self._errors = tempfile.TemporaryFile("w+")  # noqa: SIM115
        self._process = subprocess.Popen(
            command("-m", __name__, ranks=ranks),
            env=environment(),
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=self._errors,
            text=True,
        )

    def run(self, script, arguments, folder):
        """Like `run_here`, on every rank. Return what the first prints, once all have finished."""
        assert self._process.poll() is None, self._complaints()  # PETSc aborts at a broken pipe
        self._errors.seek(0)
        self._errors.truncate()
        watchdog = threading.Timer(TIMEOUT, self._process.terminate)
        watchdog.start()
        try:
            print(json.dumps([script, arguments, folder]), file=self._process.stdin, flush=True)
            for line in self._process.stdout:
                if ANSWER in line:
                    return json.loads(line.partition(ANSWER)[2])
        except BaseException:
            self._process.terminate()
            raise
        finally:
            watchdog.cancel()
        raise AssertionError(f"{script} failed, or ran for {TIMEOUT} s:\n{self._complaints()}")

    def close(self):
        """Let the ranks finish, and return their exit status and their complaints."""
        with self._errors:
            try:
                self._process.communicate(timeout=TIMEOUT)
            finally:
                self._process.terminate()
            return self._process.returncode, self._complaints()

    def _complaints(self):
        self._errors.seek(0)
        return self._errors.read()


def wait_for_all(comm):
    arrival = comm.Ibarrier()
    while not arrival.Test():
        time.sleep(NAP)


def serve(comm):
    import tmu_fem  # noqa: F401

    gc.freeze()  # as in conftest.py
    compile_plainly()
    while True:
        line = sys.stdin.readline() if comm.rank == 0 else None
        wait_for_all(comm)
        if not (line := comm.bcast(line)):
            return
        printed = run_here(*json.loads(line))
        gc.collect()
        wait_for_all(comm)
        if comm.rank == 0:
            print(ANSWER + json.dumps(printed), flush=True)


if __name__ == "__main__":
    try:
        serve(MPI.COMM_WORLD)
    except BaseException:  # abort now: on the way out, PETSc would wait for the other ranks
        traceback.print_exc()
        sys.stderr.flush()
        time.sleep(NAP)  # mpiexec drops what it has not yet passed on
        MPI.COMM_WORLD.Abort(1)
