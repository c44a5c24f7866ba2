"""The checks that the built-in parts pass, for an objective or a compressor of your own.

Each takes the class or an instance, and raises `CheckError` at the first broken promise. They
sample, so they can find a fault but cannot prove that there is none.
"""

from detvr_mpi.checks.failure import CheckError
from detvr_mpi.checks.plugins import (
    check_bias,
    check_compressor,
    check_gradient,
    check_objective,
    check_smoothness,
    check_variance,
)

__all__ = [
    "CheckError",
    "check_bias",
    "check_compressor",
    "check_gradient",
    "check_objective",
    "check_smoothness",
    "check_variance",
]
