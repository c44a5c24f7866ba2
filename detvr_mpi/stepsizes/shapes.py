"""The shapes W of a stepsize D = γW."""

from collections.abc import Callable

import numpy as np

from detvr_mpi.errors import InputError
from detvr_mpi.stepsizes.matrix import Matrix
from detvr_mpi.stepsizes.smoothness import Smoothness


def _inverse(smoothness: Smoothness) -> Matrix:
    """W = L⁻¹."""
    return Matrix(smoothness.inverse, smoothness.features)


def _diagonal(smoothness: Smoothness) -> Matrix:
    """W = diag(L)⁻¹."""
    diagonal = np.diag(smoothness.mean)
    if not diagonal.all():
        raise InputError(
            "--shape diag divides by the diagonal of L, which is zero for unused features; "
            "raise --lam, or use --shape identity"
        )
    return Matrix(1 / diagonal, smoothness.features)


def _identity(smoothness: Smoothness) -> Matrix:
    """W = I."""
    return Matrix(np.ones(1), smoothness.features)


SHAPES: dict[str, Callable[[Smoothness], Matrix]] = {
    "inv": _inverse,
    "diag": _diagonal,
    "identity": _identity,
}
