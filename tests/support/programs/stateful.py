"""Heavy-ball descent, with its momentum hidden in each place where a user might keep it."""

import collections
import functools
import itertools
import time

import numpy as np

from detvr_mpi import parts


class Momentum:
    def __init__(self):
        self.buffer = 0.0

    def __call__(self, vector):
        self.buffer = 0.5 * self.buffer + vector
        return self.buffer


class Slotted:
    __slots__ = ("inner",)

    def __call__(self, vector):
        self.inner["past"][0].append(vector)
        return sum(self.inner["past"][0]) / 2


def in_place(buffer, vector):
    buffer *= 0.5
    buffer += vector
    return buffer.copy()


def closure():
    buffer = 0.0

    def push(vector):
        nonlocal buffer
        buffer = 0.5 * buffer + vector
        return buffer

    return push


class Plain(parts.Client):
    def answer(self, message):
        return self.gradient(message.view(float))


class Ball(parts.Method):
    client = Plain

    def choose_gamma(self, smoothness, client_smoothness):
        return 0.3 / smoothness

    def start(self):
        self.prepare()
        super().start()

    def prepare(self):
        pass

    def step(self):
        self.x = self.x - self.gamma * self.push(self.estimate)
        self.estimate = self.ask(self.x).mean(axis=0)


class CallableObject(Ball):
    def __init__(self):
        self.push = Momentum()


class MadeAtTheStart(Ball):
    def prepare(self):
        self.push = Momentum()


class Private(Ball):
    def __init__(self):
        self._momentum = Momentum()

    def push(self, vector):
        return self._momentum(vector)


class Closure(Ball):
    def __init__(self):
        self.push = closure()


class Partial(Ball):
    def prepare(self):
        self.push = functools.partial(in_place, np.zeros(self.features))


class BoundMethod(Ball):
    def __init__(self):
        self.push = Momentum().__call__


class Nested(Ball):
    def __init__(self):
        self.push = Slotted()
        self.push.inner = {"past": (collections.deque(maxlen=3),)}


class Aliased(Ball):
    def prepare(self):
        self.memory = np.zeros((2, self.features))
        self.row = self.same = self.memory[1]
        self.update = lambda vector: in_place(self.same, vector)

    def push(self, vector):
        self.update(vector)
        return (self.memory[1] + self.row) / 2


class Switching(Ball):
    def __init__(self):
        self.push, self.unused = self.first, 1.0

    def first(self, vector):
        self.push = np.tanh
        del self.unused
        return vector


class Decaying(Ball):
    def push(self, vector):
        self.gamma *= 0.9
        return vector


class Drawing(Ball):
    def __init__(self):
        self._draws, self.began = np.random.default_rng(1), time.perf_counter()

    def push(self, vector):
        return vector * self._draws.random()


class Library(Ball):
    def __init__(self):
        self.push = np.poly1d([1.0, 0.0])


class Smoothing(Plain):
    def __init__(self):
        self.push = Momentum()

    def answer(self, message):
        return self.push(super().answer(message))


class OnClients(Ball):
    client, push = Smoothing, staticmethod(np.copy)


class InTheClass(Ball):
    push = Momentum()


BUFFER = np.zeros(7)


class InAGlobal(Ball):
    def push(self, vector):
        return in_place(BUFFER, vector)


RATES = (1 / count for count in itertools.count(1))


class InAGlobalGenerator(Ball):
    def push(self, vector):
        return vector * next(RATES)


class InADefault(Ball):
    def push(self, vector, buffer=np.zeros(7)):  # noqa: B008
        return in_place(buffer, vector)


class Counting(Plain):
    calls = 0

    def answer(self, message):
        Counting.calls += 1
        return super().answer(message) / Counting.calls


class InTheClientsClass(OnClients):
    client = Counting


class InAGenerator(Ball):
    def __init__(self):
        self.rate = (1 / count for count in itertools.count(1)).__next__

    def push(self, vector):
        return vector * self.rate()


class InALibrarysObject(Ball):
    def __init__(self):
        self.rate = np.random.RandomState(0).random_sample

    def push(self, vector):
        return vector * self.rate()


_TRACE = []


class Tracing(CallableObject):
    def step(self):
        _TRACE.append(self.x)
        super().step()
