"""Judging a change in f that rounding may have swamped, for a line search."""

from detvr_mpi._utils.arrays import Floats


def trusted_change(
    measured: float, step: Floats, before: Floats, after: Floats, negligible: float
) -> float:
    """The `measured` change in f over a step, or the trapezoid rule's if that is `negligible`.

    `before` and `after` are the gradients at the two ends of the step.
    """
    if abs(measured) <= negligible:
        return float((before + after) @ step) / 2
    return measured
