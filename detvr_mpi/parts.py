"""The classes from which to derive an objective, a compressor or a method of your own.

Each is written for one client. Name it as `FILE.py:NAME` in `--objective`, `--compressor` or
`--method`, or pass it to `fit`. Either a class that takes no arguments or an instance will do, so
`__init__` is yours, for parameters. A job works on copies, on which it then sets the attributes
that are listed here. Below, d is the number of features and n the number of clients.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any, Literal, Protocol

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

from detvr_mpi._utils.arrays import Bytes, Floats

__all__ = ["Client", "Compressor", "Method", "Objective"]


class Objective(ABC):
    """One client's f_i, regulariser included. The job minimises the mean of the f_i."""

    #: The client's rows, as a `scipy.sparse.csr_array` of shape (m, d).
    rows: Any
    #: One for each row: ±1 if the data has two labels, or else the labels as they are.
    labels: Floats
    #: `--lam`.
    lam: float

    @abstractmethod
    def value(self, x: Floats) -> float:
        """f_i(x)."""

    @abstractmethod
    def gradient(self, x: Floats) -> Floats:
        """∇f_i(x), shape (d,)."""

    def dimension(self) -> int:
        """d, the length of x, which all clients must agree on. By default, that of a row."""
        return self.rows.shape[1]

    def initial(self) -> Floats:
        """x⁰, shape (d,). By default, zero. A job starts at the first client's, or at `--x0`."""
        return np.zeros(self.dimension())

    def smoothness(self) -> Any:
        """An L_i with −L_i ⪯ ∇²f_i(x) ⪯ L_i for all x. Only a stepsize rule asks for it.

        Give a dense or sparse (d, d) matrix, a diagonal of shape (d,), or a multiple of I as a
        number.
        """
        raise NotImplementedError("this method's stepsize needs the objective's smoothness()")


class Compressor(ABC):
    """A map C from vectors to short messages and back. It keeps nothing between calls.

    `encode` and `decode` each get a new generator in the same state, so what both draw need not be
    sent. It differs between seeds, clients and rounds.
    """

    #: Whether E C(u) = u. The paper's methods need that; a method of your own may not.
    is_unbiased = True

    #: d.
    features: int
    #: `--tau`, from 1 to d, to use as you like.
    tau: int

    @abstractmethod
    def encode(self, vector: Floats, random: np.random.Generator) -> Any:
        """The message: an array or a tuple of arrays, always of the same types and shapes.

        Their bytes are all that is sent and counted.
        """

    @abstractmethod
    def decode(self, message: Any, random: np.random.Generator) -> Floats:
        """C(u), shape (d,), from what `encode` returned."""

    @abstractmethod
    def omega(self) -> float:
        """An ω with E‖C(u) − u‖² ≤ ω‖u‖² for every u."""

    def variance(self, weight: Floats) -> Floats:
        """A V with E‖C(u) − u‖²_W ≤ uᵀVu, where W is `weight`; both have shape (d, d).

        This one follows from ω. A tighter one gives a longer step. It is not asked for a d above
        2,048.
        """
        return self.omega() * np.linalg.eigvalsh(weight)[-1] * np.eye(self.features)


class _LinearMap(Protocol):
    def __matmul__(self, vector: Floats, /) -> Floats: ...


class _Half:
    """What both halves of a method are given.

    A checkpoint keeps the attributes that a half sets itself. These may be numbers, text, None,
    arrays, lists of such, or callables with whatever they hold. Anything else is refused unless its
    name begins with "_", and is then kept only if it can be. A run that has changed a class
    attribute, a global, or a library's object inside a callable cannot be resumed.
    """

    #: d and n.
    features: int
    clients: int
    #: γ, with `--stepsize-scale` applied, and D = γW, for `stepsize @ vector`. W is the identity
    #: unless `--shape` is given. Both are set only if the method defines `choose_gamma`.
    gamma: float
    stepsize: _LinearMap
    #: The compressor's ω, or 0 if there is none.
    omega: float
    #: The starting point at first, and then yours to change.
    x: Floats

    _engine: Any

    @property
    def random(self) -> np.random.Generator:
        """The source of draws that keeps a run repeatable. Each client and the server has its own.

        It is renewed at every call of `start`, `step` or `answer`.
        """
        return self._engine.random


class Client(_Half, ABC):
    """One client's half of a method. A reply is an array or a number, and its bytes are sent."""

    #: Which client this is, from 0.
    number: int

    def start(self) -> ArrayLike:
        """The reply to the server's first question, which has no message."""
        return self.gradient(self.x)

    @abstractmethod
    def answer(self, message: Bytes) -> ArrayLike:
        """The reply to any later one. It comes as bytes: `message.view(float)` is a sent vector."""

    def value(self, x: Floats) -> float:
        """f_i(x)."""
        return self._engine.value(x)

    def gradient(self, x: Floats) -> Floats:
        """∇f_i(x)."""
        return self._engine.gradient(x)

    def compress(self, vector: Floats) -> tuple[Bytes, Floats]:
        """A reply to `Method.ask_compressed`, and the C(vector) that the server will read in it.

        Under a `--shape`, it is whitened, so that `omega` holds in the norm of W.
        """
        return self._engine.compress(vector)


class Method(_Half, ABC):
    """The server's half of a method. Its `x` is what the job logs, and returns as the model."""

    #: The other half.
    client: type[Client] | Client
    #: What `Client.compress` uses: one of your own, or "flags" for whichever the run's settings
    #: describe, which is Rand-τ by default.
    compressor: type[Compressor] | Compressor | Literal["flags"] | None = None
    #: Your idea of ∇f(x), if you have one. It lets a run end between logged rounds.
    estimate: Floats | None = None

    def choose_gamma(self, smoothness: float, client_smoothness: Floats) -> float:
        """γ, from λmax(WL) and each client's λmax(W L_i), or from upper bounds on them.

        If you do not define it, set-up gathers nothing about smoothness.
        """
        raise NotImplementedError

    def start(self) -> None:
        """Round 0. Its first question has no message, and is answered by `Client.start`."""
        self.estimate = self.ask().mean(axis=0)

    @abstractmethod
    def step(self) -> None:
        """One round: move `x`, and ask as many questions as you need."""

    def ask(
        self, message: ArrayLike | None = None, count: int | None = None, dtype: DTypeLike = float
    ) -> NDArray[Any]:
        """Broadcast a message's bytes, and get `count` numbers, by default d, from each client.

        The result has shape (n, count).
        """
        return self._engine.ask(message, self.features if count is None else count, dtype)

    def ask_compressed(self, message: ArrayLike | None = None) -> Floats:
        """Broadcast, and get the vector that each client has compressed, shape (n, d)."""
        return self._engine.ask_compressed(message)
