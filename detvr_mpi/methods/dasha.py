"""det-DASHA.

In round k + 1, with momentum a, client i's sketch S_i and its own estimate g_i:

    x^{k+1} = x^k − D g^k
    m_i = S_i(∇f_i(x^{k+1}) − ∇f_i(x^k) − a (g_i^k − ∇f_i(x^k)))
    g_i^{k+1} = g_i^k + m_i
    g^{k+1} = g^k + mean of m_i

The broadcast is x^{k+1} as float64. Clients never need D, so set-up sends them only a.
"""

import numpy as np

from detvr_mpi.arrays import Bytes, to_bytes, to_floats
from detvr_mpi.methods.base import Clients, Exchange, Server


class DashaServer(Server):
    def briefing(self) -> Bytes:
        return to_bytes(np.array([self.stepsize.momentum]))

    def step(self, round_number: int, exchange: Exchange) -> None:
        self.x = self.x - self.stepsize.matrix @ self.estimate
        messages = exchange(to_bytes(self.x), self.compressor.message_size)
        self.estimate = self.estimate + self.compressor.mean(messages)


class DashaClients(Clients):
    def brief(self, briefing: Bytes) -> None:
        self.momentum = float(to_floats(briefing)[0])
        self.estimates = self.gradients.copy()
        self.broadcast_size = self.x.nbytes

    def step(self, round_number: int, broadcast: Bytes) -> Bytes:
        self.x = to_floats(broadcast).copy()
        previous, self.gradients = self.gradients, self.objective.gradients(self.x)
        corrections = self.gradients - previous - self.momentum * (self.estimates - previous)
        messages = self.compressor.encode(corrections, round_number)
        self.compressor.add_each(messages, self.estimates)
        return messages
