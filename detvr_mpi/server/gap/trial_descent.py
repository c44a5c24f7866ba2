"""How far f can still fall, found by trying, for when no bound can be had."""

import math
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from detvr_mpi._utils.arrays import Floats
from detvr_mpi.methods.trapezoid import trusted_change

#: It evaluates f this often at most.
EVALUATIONS = 200
_PAIRS = 30
# It ends early if the gradient would be harmless even where f is this many times flatter than in
# the steepest direction met.
_CONDITION = 1e12
# A search that rounding brings to a halt shows little. Its gradient must be harmless at this one.
_MODEST_CONDITION = 1e6
# What is found is taken to be half of what there is, or a tenth if it was cut short.
_MARGIN, _MARGIN_IF_CUT_SHORT = 2, 10
# A change in f below this share of what is allowed may be mere rounding, which would end the search
# in a long, flat valley. It is judged from the gradients, by the trapezoid rule.
_NEGLIGIBLE = 0.05

Function = Callable[[Floats], tuple[float, Floats]]


class _Probe(NamedTuple):
    """`height` is f less f(0), as the search has it."""

    step: Floats
    value: float
    slopes: Floats
    height: float

    def then(self, step: Floats, value: float, slopes: Floats, negligible: float) -> "_Probe":
        move = step - self.step
        change = trusted_change(value - self.value, move, self.slopes, slopes, negligible)
        return _Probe(step, value, slopes, self.height + change)


class _Settled(Exception):
    """No more evaluations are needed."""


def estimate_fall(
    function: Function, value: float, gradient: Floats, curvature: float, allowed: float
) -> float:
    """An estimate of f(0) − f*, by L-BFGS from 0. It stops once that is over `allowed`.

    `function` gives f and ∇f, which at 0 are `value` and `gradient`. `curvature` is a guess.
    """
    from scipy.optimize import minimize  # Few runs need it, and it is slow to import.

    size = float(np.linalg.norm(gradient))
    if not 0 < size < math.inf:
        return 0.0 if size == 0 else math.inf
    # L-BFGS-B's first step has length 1, so that is made the unit.
    unit = size / curvature
    lowest = _Probe(np.zeros(len(gradient)), value, gradient, 0.0)
    fall, steepest, evaluations = 0.0, 0.0, 0

    def scaled(point: Floats) -> tuple[float, Floats]:
        nonlocal lowest, fall, steepest, evaluations
        if not point.any():
            return 0.0, gradient / size
        step = unit * point
        there, slopes = function(step)
        evaluations += 1
        if not (math.isfinite(there) and np.isfinite(slopes).all()):
            trial = _Probe(step, there, -gradient, unit * size)  # The line search backs away.
        else:
            trial = lowest.then(step, there, slopes, _NEGLIGIBLE * allowed)
        if trial.height <= lowest.height:
            lowest, fall = trial, max(fall, value - there)
            steepest = max(steepest, float((slopes - gradient) @ step / (step @ step)))
            if _CONDITION * (slopes @ slopes) <= steepest * allowed:
                raise _Settled
        if _MARGIN * fall > allowed or evaluations == EVALUATIONS:
            raise _Settled
        return trial.height / (unit * size), trial.slopes / size

    options = {"maxcor": _PAIRS, "ftol": 0, "gtol": 0, "maxls": 40}
    with suppress(_Settled):
        minimize(scaled, np.zeros(len(gradient)), jac=True, method="L-BFGS-B", options=options)
        left = float(lowest.slopes @ lowest.slopes) / min(steepest or curvature, curvature)
        return _MARGIN * fall + _MODEST_CONDITION * left
    return fall * (_MARGIN if evaluations < EVALUATIONS else _MARGIN_IF_CUT_SHORT)
