"""Logistic regression with the paper's non-convex regulariser."""

import numpy as np

from detvr_mpi import kernels
from detvr_mpi.arrays import Floats, pack_triangle
from detvr_mpi.datasets.rows import Shards


class Logistic:
    """f_i(x) = mean of log(1 + exp(−b aᵀx)) over client i's rows + λ Σ x_t²/(1 + x_t²).

    One object serves all n clients of a rank, and each result has one row for each of them.
    """

    def __init__(self, shards: Shards, lam: float) -> None:
        self.features = shards.features
        self._shards = shards
        self._lam = lam
        self._kernel = kernels.active()
        self._functions = self._kernel.logistic(shards, lam)

    def values(self, x: Floats) -> Floats:
        """f_i(x), shape (n,)."""
        return self._functions.values(x)

    def gradients(self, x: Floats) -> Floats:
        """∇f_i(x), shape (n, d), in a new array."""
        return self._functions.gradients(x)

    def smoothness(self) -> Floats:
        """The upper triangles of L_i = A_iᵀA_i/(4 m_i) + 2λI, shape (n, d(d+1)/2).

        The loss has curvature in [0, 1/4] and the regulariser in [−λ/2, 2λ], so the Hessian of
        f_i lies between −L_i and L_i.
        """
        triangles = self._kernel.gram_triangles(self._shards)
        triangles /= 4 * self._shards.sizes[:, None]
        triangles += 2 * self._lam * pack_triangle(np.eye(self.features))
        return triangles
