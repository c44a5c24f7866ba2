"""The rules that choose γ, and DASHA's momentum, for each family of methods."""

import math
from dataclasses import dataclass

import numpy as np

from detvr_mpi.errors import InputError
from detvr_mpi.settings import RunSettings
from detvr_mpi.stepsizes import spectra
from detvr_mpi.stepsizes.condition import Condition
from detvr_mpi.stepsizes.matrix import Matrix

RULES = {
    "tight": "the largest certified stepsize",
    "paper": "the formula of the paper's experiments",
}


@dataclass(frozen=True)
class Stepsize:
    """D = γW, with det(D)^(1/d) and the certificate at that γ."""

    matrix: Matrix
    gamma: float
    geomean: float
    certificate: float
    momentum: float | None = None

    @property
    def is_certified(self) -> bool:
        """Whether the certificate is at most 1, allowing for rounding."""
        return self.certificate <= 1 + 1e-9


def marina_stepsize(condition: Condition, settings: RunSettings) -> Stepsize:
    """The MARINA family has c = α = (1 − p)/(np)."""
    assert settings.p is not None
    alpha = (1 - settings.p) / (condition.smoothness.clients * settings.p)
    if settings.rule == "paper":
        gamma = _paper_marina_gamma(condition, alpha)
    else:
        gamma = condition.largest_gamma(alpha)
    return _assess(condition, gamma * settings.stepsize_scale, alpha)


def dasha_stepsize(condition: Condition, settings: RunSettings) -> Stepsize:
    """The DASHA family has c = 2/(na(2 − a(2ω + 1))), smallest at the momentum a = 1/(2ω + 1)."""
    best_momentum = 1 / (2 * condition.relative_variance() + 1)
    if settings.rule == "paper":
        gamma, momentum = _paper_dasha_gamma_and_momentum(condition)
    else:
        gamma, momentum = None, best_momentum
    momentum = settings.momentum or momentum
    slack = 2 - momentum / best_momentum
    noise_weight = 2 / (condition.smoothness.clients * momentum * slack) if slack > 0 else math.inf
    if gamma is None:
        if slack <= 0:
            raise InputError(
                f"no stepsize is certified at --momentum {momentum:g}: it must be below "
                f"{2 * best_momentum:.6g} here, and {best_momentum:.6g}, the default, is best"
            )
        gamma = condition.largest_gamma(noise_weight)
    return _assess(condition, gamma * settings.stepsize_scale, noise_weight, momentum)


def _assess(
    condition: Condition, gamma: float, noise_weight: float, momentum: float | None = None
) -> Stepsize:
    shape = condition.shape
    certificate = condition.certificate(gamma, noise_weight)
    return Stepsize(shape.scaled(gamma), gamma, gamma * shape.geomean(), certificate, momentum)


def _paper_marina_gamma(condition: Condition, alpha: float) -> float:
    """γ = 2λ_W/(1 + √(1 + 4αβ λmax(V) λ_W)), where β is the mean of λmax(L_i) λmax(L⁻¹L_i)."""
    smoothness = condition.smoothness
    beta = np.mean(
        smoothness.largest_eigenvalues(np.eye(smoothness.features))
        * smoothness.largest_eigenvalues(smoothness.inverse)
    )
    descent = condition.descent_gamma()
    variance = spectra.largest_eigenvalue(condition.variance)
    return 2 * descent / (1 + math.sqrt(1 + 4 * alpha * beta * variance * descent))


def _paper_dasha_gamma_and_momentum(condition: Condition) -> tuple[float, float]:
    """γ = 2λ_W/(1 + √(1 + 16 C λmin(L) λ_W)) and a = 1/(2ω_W + 1).

    Here ω_W = λmax(W⁻¹) λmax(V) and C = λmax(W) ω_W (4ω_W + 1)/n.
    """
    smoothness, shape = condition.smoothness, condition.shape.dense()
    variance = spectra.largest_eigenvalue(condition.variance)
    omega = spectra.largest_eigenvalue(spectra.inverse(shape)) * variance
    constant = spectra.largest_eigenvalue(shape) * omega * (4 * omega + 1) / smoothness.clients
    flattest = 1 / spectra.largest_eigenvalue(smoothness.inverse)
    descent = condition.descent_gamma()
    gamma = 2 * descent / (1 + math.sqrt(1 + 16 * constant * flattest * descent))
    return gamma, 1 / (2 * omega + 1)
