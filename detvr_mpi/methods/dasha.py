"""det-DASHA, which is DASHA when D is a number.

In round k + 1, with momentum a, client i's sketch S_i and its own estimate g_i:

    x^{k+1} = x^k − D g^k
    m_i = S_i(∇f_i(x^{k+1}) − ∇f_i(x^k) − a (g_i^k − ∇f_i(x^k)))
    g_i^{k+1} = g_i^k + m_i
    g^{k+1} = g^k + mean of m_i
"""

import numpy as np

from detvr_mpi import kernels
from detvr_mpi._utils.arrays import Bytes, to_bytes, to_floats
from detvr_mpi.methods.base import Exchange
from detvr_mpi.methods.descent import DescentClients, DescentServer


class DashaServer(DescentServer):
    def briefing(self) -> Bytes:
        return to_bytes(np.array([self.stepsize.momentum]))

    def step(self, round_number: int, exchange: Exchange) -> None:
        messages = exchange(self.descend(), self.compressor.message_size)
        self.estimate = self.estimate + self.compressor.mean(messages, round_number)


class DashaClients(DescentClients):
    state = ("estimates",)

    def brief(self, briefing: Bytes) -> None:
        self.momentum = float(to_floats(briefing)[0])
        self.estimates = self.gradients.copy()
        self._corrections = kernels.active().corrections  # What S_i acts on, in one pass.

    def step(self, number: int, broadcast: Bytes) -> Bytes:
        self.follow(broadcast)
        previous = self.renew_gradients()
        corrections = self._corrections(self.gradients, previous, self.estimates, self.momentum)
        messages = self.compressor.encode(corrections, number)
        self.compressor.add_each(messages, number, self.estimates)
        return messages
