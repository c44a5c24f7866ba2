"""The arithmetic of a round, for all the clients of a rank at once.

`compiled` (Cython) is the fast path. `reference` (NumPy and SciPy) makes the same draws and agrees
with it to rounding. In both, a client's result does not depend on the other clients of its rank.
"""

import os
from importlib import import_module
from typing import Protocol, cast

from detvr_mpi.arrays import Bytes, Floats
from detvr_mpi.datasets.rows import Shards
from detvr_mpi.errors import InputError, choose

VARIABLE = "DETVR_KERNEL"
_MODULES = {"compiled": "compiled", "numpy": "reference"}


class Functions(Protocol):
    """The functions f_i of n clients."""

    def values(self, x: Floats) -> Floats:
        """Each f_i(x), shape (n,)."""

    def gradients(self, x: Floats) -> Floats:
        """Each ∇f_i(x), shape (n, d), in a new array."""


class Kernel(Protocol):
    """What both modules provide."""

    NAME: str

    def logistic(self, shards: Shards, lam: float) -> Functions:
        """Prepare `objectives.logistic.Logistic` on these rows."""

    def gram_triangles(self, shards: Shards) -> Floats:
        """The upper triangle of each A_iᵀA_i, row by row, shape (n, d(d+1)/2)."""

    def rand_tau_encode(
        self,
        vectors: Floats,
        tau: int,
        index_size: int,
        key: int,
        round_number: int,
        first_client: int,
    ) -> Bytes:
        """One message for each row of `vectors`: τ drawn indices, then d/τ times those entries."""

    def rand_tau_add(self, messages: Bytes, tau: int, index_size: int, totals: Floats) -> None:
        """Add message i to row i of `totals`; if that has one row, add all to it, in order."""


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
