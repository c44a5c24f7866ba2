"""The messages of the adaptive method, and what their two ends remember of them.

Every number that travels is an integer. A size travels as its level.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from detvr_mpi._utils.arrays import Bytes, Floats
from detvr_mpi._utils.rng import Stream, client_uniforms
from detvr_mpi.coding.channel import Channel

LEVEL_SIZE = 2
#: The first byte of a briefing: the exponents follow, or else all that a resumed run needs.
FRESH, RESUMED = np.array([[0], [1]], np.uint8)
# The clients' grids differ in width over this share of it.
_SPREAD = 0.5
# The sizes that the coder first expects of the numbers in each kind of header.
_TRIAL_HEADER, _REPLY_HEADER = (0.25, 1.2, 1.6, 1.2), (0.5,)


def grid_factors(seed: int, first_client: int, clients: int) -> Floats:
    """Each client's grid is wider by a factor of its own, so like clients make unlike errors."""
    draws = client_uniforms(seed, Stream.ROUNDING, 0, first_client, (clients, 1))[:, 0]
    return 1 + _SPREAD * (draws - 0.5)


def exponents(dimension: int) -> Channel:
    """Down, once: the exponent of each coordinate's scale."""
    return Channel(1, dimension, ())


def encode_levels(levels: list[int]) -> Bytes:
    """In round 0: up, that of each client's gradient; and down, that of the first grid."""
    return np.array(levels, np.int16).view(np.uint8)


def decode_levels(message: Bytes) -> list[int]:
    return message.view(np.int16).ravel().tolist()


def trials(dimension: int) -> Channel:
    """Down: whether the last trial failed, the changes in the `Grids`, and the step."""
    return Channel(1, dimension, _TRIAL_HEADER)


def replies(clients: int, dimension: int) -> Channel:
    """Up: how far the change in f_i is from the trapezoid rule's, and the change in g_i."""
    return Channel(clients, dimension, _REPLY_HEADER)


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
