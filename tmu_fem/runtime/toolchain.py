"""Check that a DOLFINx we support is installed."""

import re
import warnings
from importlib import import_module

_TESTED = (0, 11)  # an older DOLFINx is refused, and a newer one gets a warning

_WAYS = """tmu_fem needs DOLFINx 0.11 or later (real, float64) with petsc4py. Use one of
  the container   docker run -it dolfinx/dolfinx:v0.11.0
  conda           conda install -c conda-forge fenics-dolfinx=0.11 petsc4py 'petsc=*=real*'
  a wheel         pip install '.[binary]' in the clone, in a new venv
                  (a community build, for Linux x86-64 and Python 3.12 or later)"""


def _series(version: str) -> tuple[int, ...]:
    return tuple(int(number) for number in re.findall(r"\d+", version)[:2])


def warn_if_newer() -> None:
    """Warn, on the first rank, of a DOLFINx that came after the one we test with."""
    version = import_module("dolfinx").__version__
    if _series(version) > _TESTED and import_module("mpi4py.MPI").COMM_WORLD.rank == 0:
        warnings.warn(
            f"tmu_fem is tested with DOLFINx 0.11, and this is {version}. "
            "Run its tests before you rely on it.",
            stacklevel=3,  # the user's import
        )


def complaint() -> str | None:
    """Return what is wrong with the installation and how to mend it, or None."""
    try:
        import_module("mpi4py.MPI")  # first: the binary wheel finds libmpi through it
        dolfinx = import_module("dolfinx")
        if _series(dolfinx.__version__) < _TESTED:
            return f"DOLFINx {dolfinx.__version__} is not supported.\n{_WAYS}"
        scalar = dolfinx.default_scalar_type.__name__
        if scalar != "float64":
            return f"This DOLFINx computes in {scalar}, which is not supported.\n{_WAYS}"
        import_module("petsc4py.PETSc")
    except (ImportError, OSError, RuntimeError) as error:
        return f"DOLFINx could not be imported ({error}).\n{_WAYS}"
    return None
