"""The step x^{k+1} = x^k − D g^k of the paper's methods, and how clients learn of it.

There are three ways, and all give the same bits:

- the server broadcasts x^{k+1};
- clients that hold D get g^k, and take the step themselves;
- with `--downlink changes`, they get only the entries in which g^k differs from the last g.
"""

from itertools import count
from typing import ClassVar

import numpy as np

from detvr_mpi._utils.arrays import Bytes, Floats, to_bytes, to_floats
from detvr_mpi.compressors.base import BatchCompressor
from detvr_mpi.compressors.changes import apply_changes, encode_changes, mean_size
from detvr_mpi.methods.base import Clients, Server
from detvr_mpi.stepsizes.stepsize import Stepsize


class DescentServer(Server):
    """`announced` is the g against which the next changes are taken."""

    stepsize: Stepsize
    compressor: BatchCompressor
    uses: ClassVar[tuple[str, ...]] = ("compressor", "tau", "downlink")
    state: ClassVar[tuple[str, ...]] = ("x", "estimate", "announced")

    def __post_init__(self) -> None:
        super().__post_init__()
        self.announced = np.zeros_like(self.x)

    def announce(self, vector: Floats) -> Bytes:
        """The broadcast from which `DescentClients.hear` gets the vector."""
        if self.settings.downlink == "full":
            return to_bytes(vector)
        previous, self.announced = self.announced, vector
        return encode_changes(vector, previous)

    def descend(self) -> Bytes:
        """Take the step, and return the broadcast for `DescentClients.follow`."""
        self.x = self.x - self.stepsize.matrix @ self.estimate
        return self.announce(self.x if self.settings.downlink == "full" else self.estimate)

    def round_bytes(self) -> tuple[float, float]:
        """With the whole vector broadcast. `changes_bytes` is the downlink of the other way."""
        return self.compressor.message_size, self.x.nbytes

    def changes_bytes(self, gradients: Floats, previous: Floats) -> float:
        """A broadcast's expected length under `--downlink changes`.

        The clients' gradients at two successive iterates, shape (n, d), show which entries move.
        """
        return self.compressed_changes_bytes(gradients - previous, previous.mean(axis=0))

    def compressed_changes_bytes(self, vectors: Floats, old: Floats) -> float:
        """The same, if `old` gains the mean of the clients' `vectors`, each compressed."""
        compressor = self.compressor
        gains = (compressor.mean(compressor.encode(vectors, k), k) for k in count(1))
        return mean_size(encode_changes(old + gain, old) for gain in gains)


class DescentClients(Clients):
    compressor: BatchCompressor

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.settings.downlink == "changes":
            self.announced = np.zeros_like(self.x)
            self.state = (*self.state, "announced")

    def hear(self, broadcast: Bytes) -> Floats:
        if self.settings.downlink == "full":
            return to_floats(broadcast)
        self.announced = apply_changes(broadcast, self.announced)
        return self.announced

    def follow(self, broadcast: Bytes) -> None:
        """Move to x^{k+1}."""
        if self.settings.downlink == "full":
            self.x = self.hear(broadcast)
        else:
            assert self.stepsize is not None
            self.x = self.x - self.stepsize @ self.hear(broadcast)

    def renew_gradients(self) -> Floats:
        """Take the gradients at the new x, and return those at the old."""
        previous, self.gradients = self.gradients, self.objective.gradients(self.x)
        return previous
