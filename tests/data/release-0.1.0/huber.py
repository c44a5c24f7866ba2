"""Robust regression: Huber's loss with an L2 penalty.

detvr run --objective examples/huber.py:Huber
"""

import numpy as np

from detvr_mpi import parts


class Huber(parts.Objective):
    def __init__(self, delta=1.0):
        self.delta = delta

    def value(self, x):
        errors = self.rows @ x - self.labels
        slopes = np.clip(errors, -self.delta, self.delta)
        return np.mean(slopes * (errors - slopes / 2)) + self.lam * (x @ x)

    def gradient(self, x):
        slopes = np.clip(self.rows @ x - self.labels, -self.delta, self.delta)
        return slopes @ self.rows / len(slopes) + 2 * self.lam * x

    def smoothness(self):
        count, features = self.rows.shape
        return (self.rows.T @ self.rows).toarray() / count + 2 * self.lam * np.eye(features)
