"""det-MARINA, which is MARINA when D is a number, and det-CGD2-VR.

In round k + 1, with a coin that comes up with probability p, and client i's sketch S_i:

    x^{k+1} = x^k − D g^k
    g^{k+1} = mean of ∇f_i(x^{k+1})                              if the coin came up
    g^{k+1} = g^k + mean of S_i(∇f_i(x^{k+1}) − ∇f_i(x^k))       otherwise

det-CGD2-VR applies D before the sketch. Its h^k stands for D g^k:

    x^{k+1} = x^k − h^k
    h^{k+1} = mean of D ∇f_i(x^{k+1})                            if the coin came up
    h^{k+1} = h^k + mean of S_i D (∇f_i(x^{k+1}) − ∇f_i(x^k))    otherwise

The broadcast is g^k or h^k, and then the coin as one byte. Clients form x^{k+1} themselves.
"""

from functools import cached_property

import numpy as np

from detvr_mpi._utils.arrays import NOTHING, Bytes, Floats, to_bytes
from detvr_mpi._utils.rng import Stream, uniform
from detvr_mpi.compressors.changes import encode_changes
from detvr_mpi.linalg.algebra import invert
from detvr_mpi.linalg.matrix import Matrix
from detvr_mpi.methods.base import Exchange
from detvr_mpi.methods.descent import DescentClients, DescentServer


class MarinaServer(DescentServer):
    uses = (*DescentServer.uses, "p")

    def step(self, round_number: int, exchange: Exchange) -> None:
        self.x = self.x - self.stepsize.matrix @ self.estimate
        self.estimate = self.successor(self.estimate, round_number, exchange)

    def successor(self, vector: Floats, round_number: int, exchange: Exchange) -> Floats:
        """g^{k+1} from g^k, or h^{k+1} from h^k."""
        coin = uniform(self.settings.seed, Stream.COIN, round_number) < self._p
        broadcast = np.concatenate([self.announce(vector), np.array([coin], np.uint8)])
        if coin:
            return self.mean_gradient(exchange, broadcast)
        messages = exchange(broadcast, self.compressor.message_size)
        return vector + self.compressor.mean(messages, round_number)

    def round_bytes(self) -> tuple[float, float]:
        whole = self.x.nbytes
        return self._p * whole + (1 - self._p) * self.compressor.message_size, whole + 1

    def changes_bytes(self, gradients: Floats, previous: Floats) -> float:
        """A round of full gradients changes every entry that any client has."""
        full = len(encode_changes(gradients.mean(axis=0), previous.mean(axis=0)))
        return self._p * full + (1 - self._p) * super().changes_bytes(gradients, previous) + 1

    @property
    def _p(self) -> float:
        assert self.settings.p is not None
        return self.settings.p


class MarinaClients(DescentClients):
    stepsize: Matrix
    needs_stepsize = True

    def step(self, number: int, broadcast: Bytes) -> Bytes:
        estimate, coin = self.hear(broadcast[:-1]), broadcast[-1]
        self.x = self.x - self.stepsize @ estimate
        previous = self.renew_gradients()
        if coin:
            return to_bytes(self.gradients)
        return self.compressor.encode(self.gradients - previous, number)


class Cgd2Server(MarinaServer):
    """`direction` is h^k. The estimate D⁻¹h^k serves only to tell when the run may be over."""

    state = (*MarinaServer.state, "direction")

    def start(self, exchange: Exchange) -> None:
        self._head(self.mean_gradient(exchange, NOTHING))

    def step(self, round_number: int, exchange: Exchange) -> None:
        self.x = self.x - self.direction
        self._head(self.successor(self.direction, round_number, exchange))

    def changes_bytes(self, gradients: Floats, previous: Floats) -> float:
        return super().changes_bytes(*map(self.stepsize.matrix.each, (gradients, previous)))

    def _head(self, direction: Floats) -> None:
        self.direction, self.estimate = direction, self._inverse @ direction

    @cached_property
    def _inverse(self) -> Matrix:
        return invert(self.stepsize.matrix)


class Cgd2Clients(MarinaClients):
    def start(self) -> Bytes:
        return to_bytes(self.stepsize.each(self.gradients))

    def step(self, number: int, broadcast: Bytes) -> Bytes:
        direction, coin = self.hear(broadcast[:-1]), broadcast[-1]
        self.x = self.x - direction
        previous = self.renew_gradients()
        if coin:
            return to_bytes(self.stepsize.each(self.gradients))
        return self.compressor.encode(self.stepsize.each(self.gradients - previous), number)
