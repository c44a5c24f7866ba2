"""How a check fails."""

import numpy as np


class CheckError(AssertionError):
    """A part broke a promise. The message says which, and by how much.

    Examples
    --------
    >>> from detvr_mpi import checks, parts
    >>> class Steep(parts.Objective):
    ...     def value(self, x):
    ...         return x @ x
    ...     def gradient(self, x):
    ...         return 3 * x
    >>> checks.check_gradient(Steep)
    Traceback (most recent call last):
    detvr_mpi.checks.failure.CheckError: the gradient is not the derivative of the value: ...
    """


def require(holds: bool | np.bool, fault: str) -> None:
    if not holds:
        raise CheckError(fault)
