"""Check that a DOLFINx we support is installed."""

from importlib import import_module

_WAYS = """tmu_fem needs DOLFINx 0.11 (real, float64) with petsc4py. Use one of
  the container   docker run -it dolfinx/dolfinx:v0.11.0
  conda           conda install -c conda-forge fenics-dolfinx=0.11 petsc4py 'petsc=*=real*'
  a wheel         pip install '.[binary]' in the clone, in a new venv
                  (a community build, for Linux x86-64 and Python 3.12 or later)"""


def complaint() -> str | None:
    """Return what is wrong with the installation and how to mend it, or None."""
    try:
        import_module("mpi4py.MPI")  # first: the binary wheel finds libmpi through it
        dolfinx = import_module("dolfinx")
        if dolfinx.__version__.split(".")[:2] != ["0", "11"]:
            return f"DOLFINx {dolfinx.__version__} is not supported.\n{_WAYS}"
        scalar = dolfinx.default_scalar_type.__name__
        if scalar != "float64":
            return f"This DOLFINx computes in {scalar}, which is not supported.\n{_WAYS}"
        import_module("petsc4py.PETSc")
    except (ImportError, OSError, RuntimeError) as error:
        return f"DOLFINx could not be imported ({error}).\n{_WAYS}"
    return None
