"""What a fit gives back. Client ranks get it too, so this imports nothing of the log's."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from detvr_mpi._utils.arrays import Floats, Ints
from detvr_mpi.model import Model


@dataclass(frozen=True, eq=False, kw_only=True)
class Progress:
    """A logged round, under the log's names. Bytes are those of the rounds, over all clients."""

    method: str
    round: int
    objective: float
    grad_norm_sq: float
    grad_norm_sq_weighted: float
    bytes_up: int
    bytes_down: int
    seconds: float
    model: Model


@dataclass(frozen=True, eq=False, kw_only=True)
class History:
    """The same numbers for every logged round, from round 0 to the last."""

    round: Ints
    objective: Floats
    grad_norm_sq: Floats
    grad_norm_sq_weighted: Floats
    bytes_up: Ints
    bytes_down: Ints
    seconds: Floats


@dataclass(frozen=True, kw_only=True)
class Ledger:
    """A run's bytes in each account, over all clients."""

    setup_up: int
    setup_down: int
    rounds_up: int
    rounds_down: int
    monitor: int
    clients: int

    @property
    def total(self) -> int:
        """All that the method needed: set-up and rounds, both ways, and not the monitor."""
        return self.setup_up + self.setup_down + self.rounds_up + self.rounds_down

    @property
    def per_client(self) -> float:
        return self.total / self.clients


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Result:
    """`status` and `config` are as in the log. What does not apply to the run is None."""

    model: Model
    history: History
    ledger: Ledger
    status: str
    config: Mapping[str, Any]
    gamma: float | None
    certificate: float | None
    test_loss: float | None
    test_accuracy: float | None
    log: Path | None
    #: Why the run has not converged and what would help, or that its rows are separable.
    advice: str | None = None

    def __repr__(self) -> str:
        return (
            f"<Result of {self.config['method']}: {self.status} at round "
            f"{self.history.round[-1]:,}, {self.ledger.per_client:,.0f} bytes a client, "
            f"and {self.ledger.monitor / self.ledger.clients:,.0f} to monitor>"
        )
