"""The arithmetic of a round, for all the clients of a rank at once.

`compiled` (the C headers here, bound by Cython) is the fast path. `reference` (NumPy and SciPy)
makes the same draws and agrees with it to rounding. In both, a client's result does not depend on
the other clients of its rank.
"""

import os
from importlib import import_module
from typing import cast

from detvr_mpi.errors import InputError, choose
from detvr_mpi.kernels.base import Kernel, RowLoss, SeparablePenalty

VARIABLE = "DETVR_KERNEL"
_MODULES = {"compiled": "compiled", "numpy": "reference"}


def active() -> Kernel:
    """The kernel named by DETVR_KERNEL, or else the compiled one if it was built."""
    wanted = os.environ.get(VARIABLE)
    try:
        module = import_module(f"{__name__}.{choose(_MODULES, wanted or 'compiled', VARIABLE)}")
    except ImportError as error:
        if wanted:
            raise InputError(f"{VARIABLE} is {wanted}, which cannot be loaded: {error}") from None
        module = import_module(f"{__name__}.reference")
    return cast(Kernel, module)


def having(loss: RowLoss, regulariser: SeparablePenalty) -> Kernel:
    """The active kernel if it has the code of both, and otherwise NumPy's, which calls theirs."""
    has_both = {loss.name, regulariser.name} <= (kernel := active()).TWINS
    return kernel if has_both else cast(Kernel, import_module(f"{__name__}.reference"))
