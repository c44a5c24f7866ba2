"""How far a model's f is above the least, f*, measured against what there was to gain.

All of this is about the x that the monitor evaluated last, and is charged to the monitor.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from detvr_mpi._utils.arrays import FLOAT_SIZE, NOTHING, Floats, Ints, to_bytes
from detvr_mpi.methods.scaling.coordinates import Scaling, Support
from detvr_mpi.objectives import ObjectiveSpec
from detvr_mpi.server.gap import newton_bound, trial_descent
from detvr_mpi.server.gap.newton_bound import Gap, Ridge
from detvr_mpi.server.monitor import Exact, exact_mean, gather
from detvr_mpi.transport.base import Links
from detvr_mpi.transport.protocol import Request

#: Two values of f that differ by this share of it cannot be told apart.
RESOLUTION = 4 * np.finfo(np.float64).eps
# A closer look is taken if it costs no more than the rounds so far and this many evaluations.
# Otherwise more rounds are the cheaper way to a smaller bound.
_SPARE_EVALUATIONS = 4
# Before that, the curvature is gathered of up to this many features that weigh most in the bound.
_BLOCK = 16
# Of Brent's method, which needs fewer to fix f_c than to fix where it lies.
_CONSTANT_STEPS = 20


class Reading(NamedTuple):
    """`excess` is the gap over what is allowed, so a model is right if that is at most 1."""

    excess: float
    is_separable: bool


def _worst(terms: Floats, allowed: float) -> tuple[Ints, float]:
    """The fewest terms, up to `_BLOCK`, that leave a sum well under `allowed`; and that sum."""
    order = np.argsort(terms, kind="stable")
    sums = np.append(0, np.cumsum(terms[order]))
    kept = max(len(terms) - _BLOCK, int(np.searchsorted(sums, allowed / 4, "right")) - 1, 0)
    return np.sort(order[kept:]), float(sums[kept])


@dataclass(eq=False)
class GapMeter:
    """`weights` has each client's share in f. `scaling` is asked for only if it is needed."""

    links: Links
    objective: ObjectiveSpec
    weights: Floats
    scaling: Callable[[], tuple[Support, Scaling]]

    def gradient_rounding(self) -> float:
        """The norm of a gradient that float64 cannot tell from zero, as far as that is known."""
        if self.objective.loss is None:
            return 0.0
        return float(gather(self.links, Request.ROUNDING, NOTHING, 1).mean())

    def measure(self, exact: Exact, share: float, spent: float) -> Reading:
        """Whether f − f* is at most `share` of f_c − f, where f_c is the best constant model's.

        `spent` is what the run's rounds have cost, or infinity if no more are to come.
        """
        constant, blur = self._constant
        gain = abs(exact.value if math.isnan(constant) else constant - exact.value)
        allowed = max(share * gain, RESOLUTION * abs(exact.value), blur)
        if loss := self.objective.loss:
            may_be_separable = self.objective.lam == 0 and not loss.has_minimum
            gap = self._bound(exact, allowed, max(constant, exact.value), spent, may_be_separable)
        else:
            gap = self._by_trying(exact, allowed)
        if gap.size <= allowed:
            return Reading(gap.size / allowed if gap.size else 0.0, gap.is_separable)
        return Reading(gap.size / allowed if gap.size > allowed > 0 else math.inf, False)

    def _bound(
        self, exact: Exact, allowed: float, usual_value: float, spent: float, may_be_separable: bool
    ) -> Gap:
        """The cheapest bound that will do, or else the best that is worth its bytes."""
        objective, clients, dimension = self.objective, len(self.weights), len(exact.x)
        if exact.value <= allowed:  # No loss is negative.
            return Gap(exact.value, may_be_separable)
        penalty = self._ridge(exact)

        def with_curvature_of(columns: Ints) -> Gap:
            size, has_lost_rank = newton_bound.bound(
                self.links, columns, penalty, objective.intercept, allowed, usual_value
            )
            return Gap(size, has_lost_rank and may_be_separable)

        whole = newton_bound.cost(clients, dimension)
        evaluation = 2 * FLOAT_SIZE * clients * dimension
        if objective.lam:
            terms = penalty.falls(exact.gradient)[: dimension - objective.intercept]
            gap = Gap(math.inf if objective.intercept else float(terms.sum()))
            if gap.size <= allowed:
                return gap
            if dimension > _BLOCK:
                worst, rest = _worst(terms, allowed)
                if objective.intercept:
                    gap = with_curvature_of(np.append(worst, dimension - 1))
                else:
                    gap = with_curvature_of(worst) if rest <= allowed else Gap(rest)
                price = whole if whole < math.inf else trial_descent.EVALUATIONS * evaluation
                if gap.size <= allowed or price > spent + _SPARE_EVALUATIONS * evaluation:
                    return gap
        if whole == math.inf:
            return self._by_trying(exact, allowed)
        return with_curvature_of(np.arange(dimension))

    def _ridge(self, exact: Exact) -> Ridge:
        """The regulariser at x. A weight's reach grows with the curvature that its rows give it."""
        objective, x = self.objective, exact.x
        regulariser, lam = objective.regulariser, objective.lam
        assert regulariser is not None
        ridge = Ridge(
            lam * regulariser.terms(x),
            lam * regulariser.gradient(x),
            lam * regulariser.firmness(x),
            regulariser.reaches(x),
        )
        is_intercept = np.arange(len(x)) >= len(x) - objective.intercept
        ridge = ridge.without(is_intercept | (lam == 0))
        if not (np.abs(exact.gradient) > ridge.reaches * ridge.curvatures).any():
            return ridge
        support, scaling = self.scaling()
        losses = np.ldexp(scaling.prior, 2 * scaling.exponents) / len(support)
        losses = losses if len(losses) == len(x) else np.asarray(support.widen(losses))
        return ridge._replace(reaches=ridge.reaches * (1 + losses / ridge.curvatures))

    def _by_trying(self, exact: Exact, allowed: float) -> Gap:
        support, scaling = self.scaling()
        centring, exponents = scaling.centring, scaling.exponents
        start = centring.centred_point(support.narrow(exact.x))

        def scaled(gradient: Floats) -> Floats:
            return np.ldexp(centring.centred_gradient(gradient), -exponents)

        def function(step: Floats) -> tuple[float, Floats]:
            value, gradient = self._evaluate(
                centring.model_point(start + np.ldexp(step, -exponents))
            )
            return value, scaled(gradient)

        gradient, curvature = scaled(support.narrow(exact.gradient)), float(scaling.prior.max())
        return Gap(trial_descent.estimate_fall(function, exact.value, gradient, curvature, allowed))

    @cached_property
    def _constant(self) -> tuple[float, float]:
        """f_c, and the f that rounding a label's worth of score to float64 would cause."""
        if (loss := self.objective.loss) is None:
            return self._search_for_constant(), 0.0
        means, variances = gather(self.links, Request.LABELS, NOTHING, 2).T
        mean = float(self.weights @ means)
        variance = float(self.weights @ (variances + (means - mean) ** 2))
        blur = loss.typical_curvature * RESOLUTION**2 * (mean**2 + variance)
        # A score of 0 is the best constant for these labels and their opposites together.
        moments = (mean, variance) if self.objective.intercept else (0.0, mean**2 + variance)
        least = loss.least_constant(*moments)
        return self._search_for_constant() if least is None else least, blur

    def _search_for_constant(self) -> float:
        """f_c, by a search along the intercept. It may have no value."""
        from scipy.optimize import minimize_scalar  # Few runs need it, and it is slow to import.

        values = []

        def value_at(intercept: float) -> float:
            payload = to_bytes(np.array([intercept], np.float64))
            values.append(float(gather(self.links, Request.CONSTANT, payload, 1).mean()))
            return values[-1] if math.isfinite(values[-1]) else math.inf

        if self.objective.intercept:
            minimize_scalar(value_at, options={"xtol": 1e-13, "maxiter": _CONSTANT_STEPS})
        else:
            value_at(0.0)
        return min(filter(math.isfinite, values), default=math.nan)

    def _evaluate(self, x: Floats) -> tuple[float, Floats]:
        return exact_mean(self.links, Request.EVALUATE, len(x), x)
