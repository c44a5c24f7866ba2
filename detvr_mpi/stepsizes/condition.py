"""The one condition under which a variance-reduced method has the paper's guarantee."""

import math

import numpy as np

from detvr_mpi.arrays import Floats
from detvr_mpi.stepsizes import spectra
from detvr_mpi.stepsizes.matrix import Matrix
from detvr_mpi.stepsizes.smoothness import Smoothness


class Condition:
    """certificate(γ) = γ · λmax(W (L + cγM)) ≤ 1, for a shape W and a variance matrix V = V(W).

    M is the mean of λmax(V L_i) L_i. The method supplies c, here `noise_weight`.
    """

    def __init__(self, smoothness: Smoothness, shape: Matrix, variance: Floats) -> None:
        self.smoothness = smoothness
        self.shape = shape
        self.variance = variance
        noise = smoothness.weighted_mean(smoothness.largest_eigenvalues(variance))
        self._root = spectra.root(shape.dense())
        self._curvature = self._root @ smoothness.mean @ self._root.T
        self._noise = self._root @ noise @ self._root.T

    def descent_gamma(self) -> float:
        """λ_W = 1/λmax(WL), the largest certified γ when nothing is compressed."""
        return 1 / spectra.largest_eigenvalue(self._curvature)

    def relative_variance(self) -> float:
        """ω = λmax(W⁻¹V)."""
        inverse_root = np.linalg.inv(self._root)
        return spectra.largest_eigenvalue(inverse_root.T @ self.variance @ inverse_root)

    def certificate(self, gamma: float, noise_weight: float) -> float:
        matrix = self._curvature + noise_weight * gamma * self._noise
        if not np.isfinite(matrix).all():
            return math.inf
        return gamma * spectra.largest_eigenvalue(matrix)

    def largest_gamma(self, noise_weight: float) -> float:
        """The γ whose certificate is 1.

        Along any direction the condition is a quadratic in γ, whose root bounds the answer from
        above. Taking the worst direction at each bound in turn converges quadratically.
        """
        gamma = self.descent_gamma()
        while True:
            matrix = self._curvature + noise_weight * gamma * self._noise
            worst = np.linalg.eigh(matrix).eigenvectors[:, -1]
            linear = float(worst @ self._curvature @ worst)
            quadratic = noise_weight * float(worst @ self._noise @ worst)
            bound = 2 / (linear + math.sqrt(linear**2 + 4 * quadratic))
            if not bound < gamma * (1 - 1e-14):
                return min(gamma, bound)
            gamma = bound
