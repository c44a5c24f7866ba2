"""Losses ℓ(s, b) of a row's score s = aᵀx and its label b. `kernels/losses.h` has their twins."""

import math
from abc import ABC, abstractmethod

import numpy as np

from detvr_mpi._utils.arrays import Floats


class Loss(ABC):
    """A loss whose second derivative in the score lies between 0 and `curvature`."""

    name: str
    curvature: float
    #: Whether it depends on s − b alone, so that labels can be centred.
    is_regression = False
    #: Whether some score makes it least.
    has_minimum = True

    @abstractmethod
    def values(self, scores: Floats, labels: Floats) -> Floats:
        """ℓ(s, b) for each row."""

    @abstractmethod
    def slopes(self, scores: Floats, labels: Floats) -> Floats:
        """∂ℓ/∂s for each row."""

    @abstractmethod
    def curvatures(self, scores: Floats, labels: Floats) -> Floats:
        """For each row an h near ∂²ℓ/∂s², such that ℓ(t) ≥ ℓ(s) + (ℓ′(s) + hΔ)(t − s) − hΔ².

        That must hold for all t, and every Δ within the row's reach.
        """

    @abstractmethod
    def reaches(self, scores: Floats, labels: Floats) -> Floats:
        """The largest |Δ| for each row."""

    @abstractmethod
    def least_constant(self, mean: float, variance: float) -> float:
        """The least mean loss of one score for all rows, from the moments of their labels."""

    def probabilities(self, scores: Floats) -> Floats | None:
        """The probability of the label +1 for each row, or None if the loss models none."""
        return None


class Logistic(Loss):
    """log(1 + exp(−b s))."""

    name = "logistic"
    curvature = 0.25
    has_minimum = False

    def values(self, scores: Floats, labels: Floats) -> Floats:
        return np.maximum(-labels * scores, 0) + np.log1p(np.exp(-np.abs(scores)))

    def slopes(self, scores: Floats, labels: Floats) -> Floats:
        return -labels * self.probabilities(-labels * scores)

    def curvatures(self, scores: Floats, labels: Floats) -> Floats:
        return self.probabilities(scores) * self.probabilities(-scores)

    def reaches(self, scores: Floats, labels: Floats) -> Floats:
        return np.ones_like(scores)

    def least_constant(self, mean: float, variance: float) -> float:
        shares = (1 + mean) / 2, (1 - mean) / 2
        return -sum(share * math.log(share) for share in shares if share > 0)

    def probabilities(self, scores: Floats) -> Floats:
        with np.errstate(over="ignore"):  # An infinite denominator gives the right limit.
            return 1 / (1 + np.exp(-scores))


class SquaredHinge(Loss):
    """max(0, 1 − b s)²."""

    name = "squared-hinge"
    curvature = 2.0
    # Its curvature tapers to 0 over this last part of the margin, so that every row has some reach.
    _TAPER = 1 / 16

    def values(self, scores: Floats, labels: Floats) -> Floats:
        return np.maximum(1 - labels * scores, 0) ** 2

    def slopes(self, scores: Floats, labels: Floats) -> Floats:
        return -2 * labels * np.maximum(1 - labels * scores, 0)

    def curvatures(self, scores: Floats, labels: Floats) -> Floats:
        return 2 * ((1 - labels * scores) / self._TAPER).clip(0, 1)

    def reaches(self, scores: Floats, labels: Floats) -> Floats:
        return np.maximum(1 - labels * scores, self._TAPER)

    def least_constant(self, mean: float, variance: float) -> float:
        return variance


class LeastSquares(Loss):
    """(s − b)²/2."""

    name = "least-squares"
    curvature = 1.0
    is_regression = True

    def values(self, scores: Floats, labels: Floats) -> Floats:
        return (scores - labels) ** 2 / 2

    def slopes(self, scores: Floats, labels: Floats) -> Floats:
        return scores - labels

    def curvatures(self, scores: Floats, labels: Floats) -> Floats:
        return np.ones_like(scores)

    def reaches(self, scores: Floats, labels: Floats) -> Floats:
        return np.full_like(scores, np.inf)

    def least_constant(self, mean: float, variance: float) -> float:
        return variance / 2


LOSSES: dict[str, Loss] = {each.name: each for each in (Logistic(), SquaredHinge(), LeastSquares())}
