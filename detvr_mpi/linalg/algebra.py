"""Algebra on a `Matrix` that keeps a diagonal one diagonal."""

import numpy as np

from detvr_mpi.linalg import spectra
from detvr_mpi.linalg.matrix import Matrix


def invert(matrix: Matrix) -> Matrix:
    entries = 1 / matrix.entries if matrix.is_diagonal else spectra.inverse(matrix.dense())
    return Matrix(entries, matrix.dimension)


def sandwich(outer: Matrix, inner: Matrix) -> Matrix:
    """W V W."""
    if outer.is_diagonal and inner.is_diagonal:
        return Matrix(outer.entries * inner.entries * outer.entries, outer.dimension)
    product = outer.dense() @ inner.dense() @ outer.dense()
    return Matrix((product + product.T) / 2, outer.dimension)


def largest_ratio(variance: Matrix, shape: Matrix) -> float:
    """λmax(W⁻¹V)."""
    if not variance.entries.any():
        return 0.0
    if (variance.is_diagonal and shape.is_diagonal) or variance.is_multiple_of(shape):
        return float(np.max(variance.diagonal() / shape.diagonal()))
    root = spectra.root(spectra.inverse(shape.dense()))
    return spectra.largest_eigenvalue(root @ variance.dense() @ root.T)
