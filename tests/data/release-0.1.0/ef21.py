"""EF21 with Top-K: Richtárik, Sokolov and Fatkhullin, arXiv:2106.05203.

detvr run --method examples/ef21.py:EF21 --tau 6
"""

import numpy as np

from detvr_mpi import parts


class TopK(parts.Compressor):
    """Keeps the τ entries of largest magnitude."""

    is_unbiased = False

    def encode(self, vector, random):
        indices = np.argsort(-np.abs(vector), kind="stable")[: self.tau]
        return indices.astype(np.min_scalar_type(self.features - 1)), vector[indices]

    def decode(self, message, random):
        indices, values = message
        return np.bincount(indices, values, self.features)

    def omega(self):
        return 1 - self.tau / self.features


class EF21Client(parts.Client):
    """`estimate` is g_i. The client sends C(∇f_i(x) − g_i), and adds that to g_i."""

    def start(self):
        reply, self.estimate = self.compress(self.gradient(self.x))
        return reply

    def answer(self, message):
        reply, change = self.compress(self.gradient(message.view(float)) - self.estimate)
        self.estimate += change
        return reply


class EF21(parts.Method):
    """`estimate` is g, the mean of the g_i."""

    client = EF21Client
    compressor = TopK

    def choose_gamma(self, smoothness, client_smoothness):
        """Theorem 1: 1/(L + L̃ √(β/θ)), where L̃² is the mean of the L_i², and 1 − α is ω."""
        theta = 1 - np.sqrt(self.omega)
        beta = self.omega / theta
        return 1 / (smoothness + np.sqrt(np.mean(client_smoothness**2) * beta / theta))

    def start(self):
        self.estimate = self.ask_compressed().mean(axis=0)

    def step(self):
        self.x -= self.stepsize @ self.estimate
        self.estimate += self.ask_compressed(self.x).mean(axis=0)
