"""Keep BLAS on one thread during a solve.

A solve makes many small products, in turn through the BLAS of NumPy, of SciPy and of PETSc.
Each has its own threads, which spin while they wait and so take the cores from the others.
"""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

from threadpoolctl import ThreadpoolController

# Whoever sets one of these has chosen a number of threads, and keeps it.
USER_SETTINGS = ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS", "BLIS_NUM_THREADS")


@cache
def _blas_libraries() -> ThreadpoolController:
    """Search once, which takes milliseconds. Importing tmu_fem has loaded all that we call."""
    return ThreadpoolController().select(user_api="blas")


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Limit every BLAS to one thread: `with one_blas_thread():` or `@one_blas_thread()`."""
    if any(os.environ.get(name) for name in USER_SETTINGS):
        yield
    else:
        with _blas_libraries().limit(limits=1):
            yield
