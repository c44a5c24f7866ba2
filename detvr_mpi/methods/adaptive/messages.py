"""The messages of the adaptive method, and what their two ends remember of them.

Every number that travels is an integer. A size travels as a level: its logarithm to the base √2.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from importlib import import_module
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from detvr_mpi import kernels
from detvr_mpi.arrays import Bytes, Floats, Indices, Ints
from detvr_mpi.draws import Stream, client_uniforms
from detvr_mpi.errors import JobError
from detvr_mpi.methods.adaptive import coder

# Levels lie within this of zero, so that the square of a size is a float.
LEVEL_LIMIT = 1000
LEVEL_SIZE = 2
#: The first byte of a briefing: the exponents follow, or else all that a resumed run needs.
FRESH, RESUMED = np.array([[0], [1]], np.uint8)
# The clients' grids differ in width over this share of it.
_SPREAD = 0.5
# No integer costs more, however unlikely it was.
_MOST_BYTES = 32


def level_of(size: float) -> int:
    if not 0 < size < math.inf:
        return LEVEL_LIMIT if size > 0 else -LEVEL_LIMIT
    return max(-LEVEL_LIMIT, min(round(2 * math.log2(size)), LEVEL_LIMIT))


def size_of(level: int) -> float:
    """The same bits on every machine, which a power would not promise."""
    level = max(-LEVEL_LIMIT, min(level, LEVEL_LIMIT))
    return math.ldexp(math.sqrt(2) if level & 1 else 1.0, level >> 1)


def grid_factors(seed: int, first_client: int, clients: int) -> Floats:
    """Each client's grid is wider by a factor of its own, so like clients make unlike errors."""
    draws = client_uniforms(seed, Stream.ROUNDING, 0, first_client, (clients, 1))[:, 0]
    return 1 + _SPREAD * (draws - 0.5)


class Channel:
    """One end of the messages from some senders: each is a header of integers, and a vector.

    `spreads` has a typical size for each field of the header. Every message changes `memory`, in
    the same way at both ends, so they must be decoded in order and once each.
    """

    def __init__(self, senders: int, length: int, spreads: tuple[float, ...]) -> None:
        self.memory = coder.Memory.blank(senders, length)
        self.longest = _MOST_BYTES * (len(spreads) + length + 1)
        self._shape = senders, length
        self._variances = np.square(spreads, dtype=np.float64)
        self._code = _coder()

    def encode(self, headers: Ints, vectors: Indices, hint: Indices | None = None) -> Bytes:
        """The messages, joined. `hint` is a vector that they may resemble."""
        buffer = np.empty(self.longest * len(headers), np.uint8)
        size = self._run(buffer, False, headers.astype(np.int64), vectors, hint)
        assert size <= len(buffer)
        return buffer[:size].copy()

    def decode(self, buffer: Bytes, hint: Indices | None = None) -> tuple[Ints, Indices]:
        headers = np.zeros((self._shape[0], len(self._variances)), np.int64)
        vectors = np.zeros(self._shape, np.int32)
        size = self._run(np.ascontiguousarray(buffer), True, headers, vectors, hint)
        if size != len(buffer):
            raise JobError(
                f"a message is damaged: {len(buffer):,} bytes came, and they decode as {size:,}"
            )
        return headers, vectors

    def arrays(self) -> list[NDArray[Any]]:
        """All its state, to be read or overwritten in place."""
        return list(vars(self.memory).values())

    def _run(
        self, buffer: Bytes, decodes: bool, headers: Ints, vectors: Indices, hint: Indices | None
    ) -> int:
        scaled = np.zeros(self._shape[1])
        if hint is not None and hint.any():
            scaled = hint * (len(hint) / np.abs(hint).sum(dtype=np.int64))
        return self._code(buffer, decodes, headers, vectors, self._variances, scaled, self.memory)


def _coder() -> Callable[..., int]:
    """The compiled coder goes with the compiled kernel."""
    if kernels.active().NAME == "compiled":
        with suppress(ImportError):
            return import_module(f"{__package__}.compiled_coder").code
    return coder.code


def exponents(features: int) -> Channel:
    """Down, once: the exponent of each coordinate's scale."""
    return Channel(1, features, ())


def encode_levels(levels: list[int]) -> Bytes:
    """In round 0: up, that of each client's gradient; and down, that of the first grid."""
    return np.array(levels, np.int16).view(np.uint8)


def decode_levels(message: Bytes) -> list[int]:
    return message.view(np.int16).ravel().tolist()


def trials(features: int) -> Channel:
    """Down: whether the last trial failed, the changes in the `Grids`, and the step."""
    return Channel(1, features, (0.25, 1.2, 1.6, 1.2))


def replies(clients: int, features: int) -> Channel:
    """Up: how far the change in f_i is from the trapezoid rule's, and the change in g_i."""
    return Channel(clients, features, (0.5,))


class Grids(NamedTuple):
    """The levels of the grids on which a trial's three kinds of number are rounded."""

    gradient: int
    step: int
    value: int

    def changes_from(self, last: "Grids") -> list[int]:
        """The step's grid tends to follow the gradient's, and the value's their product."""
        gradient, step, value = (new - old for new, old in zip(self, last, strict=True))
        return [gradient, step - gradient, value - step - gradient]

    def changed_by(self, changes: list[int]) -> "Grids":
        gradient, step = changes[0], changes[1] + changes[0]
        value = changes[2] + step + gradient
        return Grids(self.gradient + gradient, self.step + step, self.value + value)


def pack(arrays: list[NDArray[Any]]) -> Bytes:
    """Matrices with as many rows, side by side as bytes."""
    return np.hstack([each.view(np.uint8) for each in arrays])


def unpack(packed: Bytes, arrays: list[NDArray[Any]]) -> None:
    """Overwrite the matrices with what `pack` made of others like them."""
    views = [each.view(np.uint8) for each in arrays]
    ends = np.cumsum([view.shape[1] for view in views])
    for view, part in zip(views, np.split(packed, ends[:-1], axis=1), strict=True):
        view[:] = part
