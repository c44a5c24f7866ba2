"""Measurements of speed. Run each from the top of the checkout, as `python -m benchmarks.NAME`."""

from detvr_mpi._utils.blas import limit_blas_threads

limit_blas_threads()
