"""Two methods that hold a callable, which release 0.1.0 left out of its checkpoints."""

from detvr_mpi import parts


class Plain(parts.Client):
    def answer(self, message):
        return self.gradient(message.view(float))


class Halving(parts.Method):
    client = Plain

    def __init__(self):
        self.push = lambda vector: vector / 2

    def step(self):
        self.x = self.x - self.push(self.estimate)
        self.estimate = self.ask(self.x).mean(axis=0)


class Momentum:
    buffer = 0.0

    def __call__(self, vector):
        self.buffer = (self.buffer + vector) / 2
        return self.buffer


class Ball(Halving):
    def __init__(self):
        self.push = Momentum()
