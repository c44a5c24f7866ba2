"""What is known of a run. The names are those of the log, which docs/log.md describes."""

from dataclasses import dataclass, field
from enum import StrEnum, auto
from typing import NamedTuple

from detvr_mpi.arrays import Floats


class Status(StrEnum):
    RUNNING = auto()
    CONVERGED = auto()
    MAX_ROUNDS = auto()
    INTERRUPTED = auto()
    DIVERGED = auto()


class Point(NamedTuple):
    """One exact evaluation. Bytes are those of the rounds account so far, over all clients."""

    round: int
    objective: float
    grad_norm_sq: float
    grad_norm_sq_weighted: float
    bytes_up: int
    bytes_down: int
    seconds: float


@dataclass
class RunRecord:
    """A run up to the last point of its history, to which `x` and `x_sampled` belong."""

    method: str
    config: dict[str, object]
    clients: int
    features: int
    setup_bytes_up: int
    setup_bytes_down: int
    gamma: float
    stepsize_geomean: float
    certificate: float
    momentum: float | None
    x: Floats
    x_sampled: Floats
    status: Status = Status.RUNNING
    monitor_bytes: int = 0
    history: list[Point] = field(default_factory=list)
