"""How far f can still fall, found by trying, for when no bound can be had."""

import math
from collections.abc import Callable
from contextlib import suppress

import numpy as np

from detvr_mpi.arrays import Floats

#: It evaluates f this often at most.
EVALUATIONS = 200
_PAIRS = 30
# It ends early if the gradient would be harmless even where f is this many times flatter than in
# the steepest direction met.
_CONDITION = 1e12
# What is found is taken to be half of what there is, or a tenth if it was cut short.
_MARGIN, _MARGIN_IF_CUT_SHORT = 2, 10

Function = Callable[[Floats], tuple[float, Floats]]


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
    fall, steepest, evaluations = 0.0, 0.0, 0

    def scaled(point: Floats) -> tuple[float, Floats]:
        nonlocal fall, steepest, evaluations
        if not point.any():
            return 0.0, gradient / size
        step = unit * point
        there, slopes = function(step)
        evaluations += 1
        if not (math.isfinite(there) and np.isfinite(slopes).all()):
            there, slopes = value + unit * size, -gradient  # The line search backs away.
        elif value - there >= fall:
            fall = value - there
            steepest = max(steepest, float((slopes - gradient) @ step / (step @ step)))
            if _CONDITION * (slopes @ slopes) <= steepest * allowed:
                raise _Settled
        if _MARGIN * fall > allowed or evaluations == EVALUATIONS:
            raise _Settled
        return (there - value) / (unit * size), slopes / size

    options = {"maxcor": _PAIRS, "ftol": 0, "gtol": 0, "maxls": 40}
    with suppress(_Settled):
        minimize(scaled, np.zeros(len(gradient)), jac=True, method="L-BFGS-B", options=options)
    return fall * (_MARGIN if evaluations < EVALUATIONS else _MARGIN_IF_CUT_SHORT)
