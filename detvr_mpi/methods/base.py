"""What the two halves of every method have in common."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from detvr_mpi.arrays import FLOAT_SIZE, NOTHING, Bytes, Floats, to_bytes, to_floats
from detvr_mpi.compressors.rand_tau import RandTau
from detvr_mpi.objectives.logistic import Logistic
from detvr_mpi.settings import RunSettings
from detvr_mpi.stepsizes.condition import Condition
from detvr_mpi.stepsizes.rules import Stepsize

# Broadcasts a buffer and returns every client's message of the given size, shape (n, size).
Exchange = Callable[[Bytes, int], Bytes]


class Server(ABC):
    """The server half: `x` is x^k and `estimate` is g^k. A step replaces them with new arrays."""

    def __init__(
        self, x: Floats, stepsize: Stepsize, compressor: RandTau, settings: RunSettings
    ) -> None:
        self.x = x
        self.estimate = np.zeros_like(x)
        self.stepsize = stepsize
        self.compressor = compressor
        self.settings = settings

    @abstractmethod
    def briefing(self) -> Bytes:
        """What the client half must be told before round 0."""

    def start(self, exchange: Exchange) -> None:
        """Round 0: g⁰ = ∇f(x⁰)."""
        self.estimate = self.mean_gradient(exchange, NOTHING)

    @abstractmethod
    def step(self, round_number: int, exchange: Exchange) -> None:
        """Go from round k to `round_number`, which is k + 1."""

    def mean_gradient(self, exchange: Exchange, broadcast: Bytes) -> Floats:
        """The mean of the replies to a broadcast that asks for uncompressed gradients."""
        return to_floats(exchange(broadcast, FLOAT_SIZE * len(self.x))).mean(axis=0)


class Clients(ABC):
    """The client half, for all n clients of a rank: `gradients` holds ∇f_i(x), shape (n, d)."""

    #: The length in bytes of the longest broadcast that `step` can be given.
    broadcast_size: int

    def __init__(self, x: Floats, objective: Logistic, compressor: RandTau) -> None:
        self.x = x
        self.objective = objective
        self.compressor = compressor
        self.gradients = objective.gradients(x)

    @abstractmethod
    def brief(self, briefing: Bytes) -> None:
        """Take in the server half's briefing."""

    def start(self) -> Bytes:
        """Round 0: send ∇f_i(x⁰)."""
        return to_bytes(self.gradients)

    @abstractmethod
    def step(self, round_number: int, broadcast: Bytes) -> Bytes:
        """Answer a broadcast, whose buffer is reused afterwards, with one message a client."""


@dataclass(frozen=True)
class Method:
    """A method's parts. `unused` names the settings that have no effect on it."""

    server: type[Server]
    clients: type[Clients]
    stepsize: Callable[[Condition, RunSettings], Stepsize]
    unused: tuple[str, ...]
