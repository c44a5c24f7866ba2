"""det-MARINA.

In round k + 1, with a coin that comes up with probability p, and client i's sketch S_i:

    x^{k+1} = x^k − D g^k
    g^{k+1} = mean of ∇f_i(x^{k+1})                              if the coin came up
    g^{k+1} = g^k + mean of S_i(∇f_i(x^{k+1}) − ∇f_i(x^k))       otherwise

The broadcast is g^k as float64 and then the coin as one byte. Clients form x^{k+1} themselves, so
they are sent D during set-up.
"""

import numpy as np

from detvr_mpi.arrays import Bytes, to_bytes, to_floats
from detvr_mpi.draws import Stream, uniform
from detvr_mpi.methods.base import Clients, Exchange, Server
from detvr_mpi.stepsizes.matrix import Matrix


class MarinaServer(Server):
    def briefing(self) -> Bytes:
        return self.stepsize.matrix.encode()

    def step(self, round_number: int, exchange: Exchange) -> None:
        assert self.settings.p is not None
        coin = uniform(self.settings.seed, Stream.COIN, round_number) < self.settings.p
        broadcast = np.concatenate([to_bytes(self.estimate), np.array([coin], np.uint8)])
        self.x = self.x - self.stepsize.matrix @ self.estimate
        if coin:
            self.estimate = self.mean_gradient(exchange, broadcast)
        else:
            messages = exchange(broadcast, self.compressor.message_size)
            self.estimate = self.estimate + self.compressor.mean(messages)


class MarinaClients(Clients):
    def brief(self, briefing: Bytes) -> None:
        self.stepsize = Matrix.decode(briefing, len(self.x))
        self.broadcast_size = self.x.nbytes + 1

    def step(self, round_number: int, broadcast: Bytes) -> Bytes:
        estimate, coin = to_floats(broadcast[:-1]), broadcast[-1]
        self.x = self.x - self.stepsize @ estimate
        previous, self.gradients = self.gradients, self.objective.gradients(self.x)
        if coin:
            return to_bytes(self.gradients)
        return self.compressor.encode(self.gradients - previous, round_number)
