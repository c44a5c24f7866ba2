"""Sound parts, such as a user might write."""

import numpy as np

from detvr_mpi import parts


class Squares(parts.Objective):
    def value(self, x):
        return np.mean((self.rows @ x - self.labels) ** 2) / 2 + self.lam * (x @ x)

    def gradient(self, x):
        return (self.rows @ x - self.labels) @ self.rows / len(self.labels) + 2 * self.lam * x

    def smoothness(self):
        count, features = self.rows.shape
        return (self.rows.T @ self.rows) / count + 2 * self.lam * np.eye(features)


class Sample(parts.Compressor):
    def encode(self, vector, random):
        return vector[random.permutation(self.features)[: self.tau]]

    def decode(self, message, random):
        kept = random.permutation(self.features)[: self.tau]
        return np.bincount(kept, message * self.features / self.tau, self.features)

    def omega(self):
        return self.features / self.tau - 1


class Plain(parts.Client):
    def answer(self, message):
        return self.gradient(message.view(float))


class Descent(parts.Method):
    client = Plain

    def choose_gamma(self, smoothness, client_smoothness):
        return 1 / smoothness

    def step(self):
        self.x -= self.stepsize @ self.estimate
        self.estimate = self.ask(self.x).mean(axis=0)


class Restless(parts.Client):
    """Its state grows, and differs in size from client to client."""

    def start(self):
        self.past, self._table = [np.ones(self.number * 40, np.float32)], {}
        return self.value(self.x)

    def answer(self, message):
        if not len(message):
            return np.float32(self.value(self.x) + len(self.past) + self.omega + self.clients)
        self.x = message.view(np.float32) - self.gamma * self.random.normal() * 1e-3
        self.past.append(self.random.normal())
        return self.compress(self.gradient(self.x) * (1 + 1e-3 * sum(self.past[1:])))[0]


class Roving(Descent):
    client, compressor = Restless, "flags"

    def start(self):
        self.level = float(self.ask(count=1).mean())

    def step(self):
        if self.random.random() < 0.5:
            self.level += float(self.ask(count=1, dtype=np.float32).mean())
        mean = self.ask_compressed(self.x.astype(np.float32)).mean(axis=0)
        self.x -= self.stepsize @ mean / self.level / 10
