"""A rank has one BLAS thread unless the user has set a count: ranks share the cores, and the count
can change a result's last bit.
"""

import os
from contextlib import AbstractContextManager, nullcontext

THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "BLIS_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
)


def limit_blas_threads() -> None:
    """For the whole process. It takes effect when NumPy loads."""
    if not _is_count_set():
        os.environ.update(dict.fromkeys(THREAD_VARIABLES, "1"))


def limited_blas_threads() -> AbstractContextManager[object]:
    """For a block of someone else's program, which has loaded NumPy already."""
    if _is_count_set():
        return nullcontext()
    from threadpoolctl import threadpool_limits

    return threadpool_limits(1, "blas")


def _is_count_set() -> bool:
    return any(os.environ.get(name) for name in THREAD_VARIABLES)
