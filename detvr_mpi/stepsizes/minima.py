"""The least values behind Δ* = f* − mean f_i*. As f is not convex, they are local minima."""

from collections.abc import Callable

import numpy as np

from detvr_mpi._utils.arrays import Floats
from detvr_mpi.objectives.base import BatchObjective

_SHARED = {"maxiter": 2000, "ftol": 1e-13, "gtol": 1e-8}
# A client's own evaluations cost no bytes, and few rows make for long plateaus.
_ALONE = {"maxiter": 5000, "ftol": 1e-15, "gtol": 1e-10}


def least_value(
    function: Callable[[Floats], tuple[float, Floats]],
    dimension: int,
    start: Floats | None = None,
    options: dict[str, float] = _SHARED,
) -> float:
    """Where L-BFGS ends from the start or zero, on a function that gives its value and gradient."""
    from scipy.optimize import minimize  # Few runs need it, and it is slow to import.

    start = np.zeros(dimension) if start is None else start
    return float(minimize(function, start, jac=True, method="L-BFGS-B", options=options).fun)


def least_value_alone(client: BatchObjective) -> float:
    """f_i*, for the objective of one client."""

    def function(x: Floats) -> tuple[float, Floats]:
        values, gradients = client.values_and_gradients(x)
        return float(values[0]), gradients[0]

    return least_value(function, client.dimension, client.initial(), _ALONE)
