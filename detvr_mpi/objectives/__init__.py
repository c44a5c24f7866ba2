"""Objectives: each gives its clients' values, gradients and smoothness matrices."""

from detvr_mpi.datasets.rows import Shards
from detvr_mpi.errors import choose
from detvr_mpi.objectives.base import BatchObjective
from detvr_mpi.objectives.linear import LinearObjective
from detvr_mpi.objectives.losses import LOSSES, Loss
from detvr_mpi.objectives.regularisers import REGULARISERS, Regulariser

__all__ = ["LOSSES", "REGULARISERS", "BatchObjective", "Loss", "Regulariser", "build_objective"]


def build_objective(
    shards: Shards,
    *,
    lam: float,
    loss: str = "logistic",
    regulariser: str = "nonconvex",
    intercept: bool = False,
    rows_per_client: float | None = None,
) -> BatchObjective:
    """The `LinearObjective` on these rows with the loss and the regulariser of these names."""
    return LinearObjective(
        shards,
        choose(LOSSES, loss, "--loss"),
        choose(REGULARISERS, regulariser, "--regulariser"),
        lam,
        intercept,
        rows_per_client,
    )
