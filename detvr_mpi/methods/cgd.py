"""The methods that keep nothing from one round to the next.

Distributed det-CGD, which is DCGD when D is a number, has client i's sketch S_i:

    g^k = mean of S_i ∇f_i(x^k)
    x^{k+1} = x^k − D g^k

Gradient descent is the same with no sketch.
"""

import numpy as np

from detvr_mpi._utils.arrays import NOTHING, Bytes, Floats, to_bytes
from detvr_mpi.methods.base import Exchange
from detvr_mpi.methods.descent import DescentClients, DescentServer


class CgdServer(DescentServer):
    def start(self, exchange: Exchange) -> None:
        self.estimate = self.compressor.mean(exchange(NOTHING, self.compressor.message_size), 0)

    def step(self, round_number: int, exchange: Exchange) -> None:
        messages = exchange(self.descend(), self.compressor.message_size)
        self.estimate = self.compressor.mean(messages, round_number)

    def announce(self, vector: Floats) -> Bytes:
        # Each g is new and sparse, so it differs less from zero than from the last.
        self.announced = np.zeros_like(vector)
        return super().announce(vector)

    def changes_bytes(self, gradients: Floats, previous: Floats) -> float:
        return self.compressed_changes_bytes(gradients, np.zeros_like(self.x))


class CgdClients(DescentClients):
    def start(self) -> Bytes:
        return self.compressor.encode(self.gradients, 0)

    def step(self, number: int, broadcast: Bytes) -> Bytes:
        self.follow(broadcast)
        self.renew_gradients()
        return self.compressor.encode(self.gradients, number)

    def hear(self, broadcast: Bytes) -> Floats:
        self.announced = np.zeros_like(self.x)
        return super().hear(broadcast)


class GdServer(DescentServer):
    uses = ()

    def step(self, round_number: int, exchange: Exchange) -> None:
        self.estimate = self.mean_gradient(exchange, self.descend())

    def round_bytes(self) -> tuple[float, float]:
        return self.x.nbytes, self.x.nbytes


class GdClients(DescentClients):
    def step(self, number: int, broadcast: Bytes) -> Bytes:
        self.follow(broadcast)
        self.renew_gradients()
        return to_bytes(self.gradients)
