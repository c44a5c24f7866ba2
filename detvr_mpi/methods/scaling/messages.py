"""The layouts of the statistics that clients send."""

import numpy as np

from detvr_mpi._utils.arrays import Bytes, Ints
from detvr_mpi.coding.channel import Channel

#: A column's mean, and the level of its standard deviation.
MOMENTS = np.dtype([("mean", "f8"), ("level", "i2")])

#: The most bytes that `encode_indices` takes for one.
INDEX_SIZE = 5

_SHIFTS = 7 * np.arange(INDEX_SIZE)
_GOES_ON = 0x80


def descriptions(clients: int, dimension: int) -> Channel:
    """Up: what `statistics.describe` returns."""
    return Channel(clients, dimension, (4.0, 2.0))


def encode_indices(indices: Ints) -> Bytes:
    """Rising indices, as the gaps between them, each in as few groups of seven bits as it needs."""
    groups = np.diff(indices, prepend=0)[:, None] >> _SHIFTS
    goes_on = groups >= _GOES_ON
    is_sent = np.column_stack([np.ones(len(groups), bool), goes_on[:, :-1]])
    return (groups % _GOES_ON + _GOES_ON * goes_on)[is_sent].astype(np.uint8)


def decode_gaps(message: Bytes) -> Ints:
    """The gaps in one message of `encode_indices`, or in several that are joined."""
    firsts = np.flatnonzero(np.append(True, message < _GOES_ON)[:-1])
    places = np.arange(len(message)) - np.repeat(firsts, np.diff(firsts, append=len(message)))
    return np.add.reduceat((message % _GOES_ON).astype(np.int64) << 7 * places, firsts)


def decode_indices(message: Bytes) -> Ints:
    return np.cumsum(decode_gaps(message))
