import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import tmu_fem  # noqa: F401  (loads MPI before any test imports DOLFINx)

ROOT = Path(__file__).parents[1]
os.environ.setdefault("MPLBACKEND", "agg")


@pytest.fixture(scope="session")
def python():
    """Run Python in a new process, on several ranks if asked, with this checkout importable."""

    def run(*arguments, ranks=1, cwd=None, path=()):
        launcher = []
        if ranks > 1:
            beside = shutil.which("mpiexec", path=str(Path(sys.executable).parent))
            launcher = [beside or "mpiexec", "-n", str(ranks)]
        folders = [*map(str, path), str(ROOT), *filter(None, [os.environ.get("PYTHONPATH")])]
        environment = {
            "OMPI_ALLOW_RUN_AS_ROOT": "1",
            "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
            "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
            "MPIR_CVAR_CH4_PROGRESS_THROTTLE": "1",  # there may be more ranks than cores
            **os.environ,
            "PYTHONPATH": os.pathsep.join(folders),
            "OPENBLAS_NUM_THREADS": "1",
        }
        command = [*launcher, sys.executable, *map(str, arguments)]
        return subprocess.run(
            command, cwd=cwd, env=environment, capture_output=True, text=True, timeout=280
        )

    return run
