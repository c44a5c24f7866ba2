"""Lossless messages for a vector whose last value the receiver still holds.

The k entries whose bits changed are sent in the shortest of three layouts:

    list      k indices, then the k float64 values
    bitmap    a bit for each of the d entries, then the k values
    whole     all d values

The layouts take over from one another as k grows, so a message's length tells which one it has.
"""

from collections.abc import Iterable
from itertools import islice

import numpy as np

from detvr_mpi._utils.arrays import FLOAT_SIZE, Bytes, Floats, to_bytes, to_floats
from detvr_mpi.compressors.packing import index_type, packed_size

_FEWEST_SAMPLES, _MOST_SAMPLES = 20, 500
_STANDARD_ERROR = 0.01


def _longest_list(dimension: int) -> int:
    """The most indices that take no more room than the bitmap."""
    return packed_size(dimension, 1) // index_type(dimension).itemsize


def encode_changes(new: Floats, old: Floats) -> Bytes:
    """A message of at most 8d bytes, from which `apply_changes` makes `new` out of `old`."""
    changed = new.view(np.uint64) != old.view(np.uint64)
    values = new[changed]
    if len(values) <= _longest_list(len(new)):
        places = np.flatnonzero(changed).astype(index_type(len(new))).view(np.uint8)
    else:
        places = np.packbits(changed, bitorder="little")
    if places.nbytes + values.nbytes >= new.nbytes:
        return to_bytes(new.copy())
    return np.concatenate([places, to_bytes(values)])


def mean_size(messages: Iterable[Bytes]) -> float:
    """The mean length of a stream of random messages, to about 1%."""
    sizes = []
    for message in islice(messages, _MOST_SAMPLES):
        sizes.append(len(message))
        error = np.std(sizes) / np.sqrt(len(sizes))
        if len(sizes) >= _FEWEST_SAMPLES and error <= _STANDARD_ERROR * np.mean(sizes):
            break
    return float(np.mean(sizes))


def apply_changes(buffer: Bytes, old: Floats) -> Floats:
    """The vector that `buffer` describes, in a new array. A malformed one is a ValueError."""
    if len(buffer) == old.nbytes:
        return to_floats(buffer).copy()
    dimension, index = len(old), index_type(len(old))
    pair_size = index.itemsize + FLOAT_SIZE
    if len(buffer) <= _longest_list(dimension) * pair_size:
        start = len(buffer) // pair_size * index.itemsize
        places = buffer[:start].view(index)
    else:
        start = packed_size(dimension, 1)
        places = np.flatnonzero(np.unpackbits(buffer[:start], bitorder="little"))
    if len(buffer) != start + len(places) * FLOAT_SIZE or (places >= dimension).any():
        raise ValueError(f"these {len(buffer)} bytes are no changes to {dimension} entries")
    new = old.copy()
    new[places] = to_floats(buffer[start:])
    return new
