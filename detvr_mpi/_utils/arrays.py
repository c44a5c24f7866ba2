"""Array types, and the byte layouts that several kinds of message share."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Indices = NDArray[np.int32]
Bytes = NDArray[np.uint8]
Arrays = dict[str, NDArray[Any]]

FLOAT_SIZE = 8
NOTHING: Bytes = np.empty(0, np.uint8)


def to_bytes(values: Floats) -> Bytes:
    """View float64 values as bytes; the last axis grows eightfold."""
    return np.ascontiguousarray(values).view(np.uint8)


def to_floats(buffer: Bytes) -> Floats:
    """View bytes as float64 values, without a copy."""
    return buffer.view(np.float64)


def padded(rows: Sequence[Bytes]) -> Bytes:
    """The rows as one array, the shorter ones filled out with zeros."""
    table = np.zeros((len(rows), max(map(len, rows))), np.uint8)
    for target, row in zip(table, rows, strict=True):
        target[: len(row)] = row
    return table


def triangle_size(features: int) -> int:
    """The number of entries that fix a symmetric d×d matrix."""
    return features * (features + 1) // 2


def triangle_diagonal(features: int) -> Ints:
    """Where a packed triangle has the entries of the diagonal."""
    rows = np.arange(features)
    return rows * features - rows * (rows - 1) // 2


def pack_triangle(matrix: Floats) -> Floats:
    """The upper triangle of a symmetric matrix, row by row."""
    return matrix[~np.tri(len(matrix), k=-1, dtype=bool)]


def unpack_triangle(packed: Floats, features: int) -> Floats:
    """The symmetric matrix whose upper triangle is `packed`."""
    upper = ~np.tri(features, k=-1, dtype=bool)
    matrix = np.empty((features, features))
    matrix[upper] = packed
    matrix.T[upper] = packed
    return matrix


@dataclass(frozen=True, eq=False)
class SparseVector:
    """A vector that is zero but at `indices`, which rise. `np.asarray` writes it out."""

    length: int
    indices: Ints
    values: Floats

    def __len__(self) -> int:
        return self.length

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Floats:
        dense = np.zeros(self.length, dtype or np.float64)
        dense[self.indices] = self.values
        return dense
