"""Whole numbers in as few bytes, or bits, as they need."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from detvr_mpi._utils.arrays import Bytes

Codes = NDArray[np.uint16]

_CODE_BITS = 16


def index_type(dimension: int) -> np.dtype[Any]:
    """The narrowest unsigned type that holds d − 1."""
    return np.min_scalar_type(dimension - 1)


def packed_size(count: int, bits: int) -> int:
    """The bytes that `count` codes of `bits` bits fill."""
    return -(-count * bits // 8)


def pack(codes: Codes, bits: int) -> Bytes:
    """Join the low `bits` bits of each row's codes, lowest bit first; zeros fill the last byte."""
    rows, count = codes.shape
    spread = np.unpackbits(np.ascontiguousarray(codes, "<u2").view(np.uint8), bitorder="little")
    kept = spread.reshape(rows, count, _CODE_BITS)[..., :bits]
    return np.packbits(kept.reshape(rows, count * bits), axis=1, bitorder="little")


def unpack(packed: Bytes, count: int, bits: int) -> Codes:
    """Undo `pack`, giving `count` codes a row."""
    rows = len(packed)
    kept = np.unpackbits(packed, axis=1, count=count * bits, bitorder="little")
    spread = np.zeros((rows, count, _CODE_BITS), np.uint8)
    spread[..., :bits] = kept.reshape(rows, count, bits)
    return np.packbits(spread, bitorder="little").view("<u2").reshape(rows, count)
