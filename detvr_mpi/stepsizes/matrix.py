"""A stepsize matrix, stored and sent in as few numbers as its structure allows."""

from dataclasses import dataclass

import numpy as np

from detvr_mpi.arrays import Bytes, Floats, pack_triangle, to_bytes, to_floats, unpack_triangle


@dataclass(frozen=True, eq=False)
class Matrix:
    """A symmetric positive definite d×d matrix.

    `entries` has shape (d, d) for a full matrix, (d,) for a diagonal one, and (1,) for a multiple
    of the identity.
    """

    entries: Floats
    features: int

    @property
    def is_full(self) -> bool:
        return self.entries.ndim == 2

    def __matmul__(self, vector: Floats) -> Floats:
        return self.entries @ vector if self.is_full else self.entries * vector

    def scaled(self, factor: float) -> "Matrix":
        return Matrix(factor * self.entries, self.features)

    def dense(self) -> Floats:
        return self.entries if self.is_full else self.entries * np.eye(self.features)

    def geomean(self) -> float:
        """det^(1/d), through logarithms because the determinant itself may not fit a float."""
        if self.is_full:
            return float(np.exp(np.linalg.slogdet(self.entries).logabsdet / self.features))
        return float(np.exp(np.log(self.entries).mean()))

    def encode(self) -> Bytes:
        return to_bytes(pack_triangle(self.entries) if self.is_full else self.entries)

    @staticmethod
    def decode(buffer: Bytes, features: int) -> "Matrix":
        """Undo `encode`; the length tells the structure."""
        numbers = to_floats(buffer)
        is_full = len(numbers) > features
        return Matrix(unpack_triangle(numbers, features) if is_full else numbers.copy(), features)
