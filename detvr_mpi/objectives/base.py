"""What the methods and the stepsize rules ask of an objective."""

from abc import ABC, abstractmethod
from collections.abc import Collection

import numpy as np

from detvr_mpi._utils.arrays import Floats, triangle_diagonal, unpack_triangle
from detvr_mpi.errors import InputError


class BatchObjective(ABC):
    """The functions f_i of the n `clients` of a rank, each of d = `dimension` variables.

    Every result is a new array with one row for each client, and the bits of a row do not depend
    on the other clients. Three methods are needed. The rest follow from them, and are worth
    overriding where d is large.
    """

    dimension: int
    clients: int

    @abstractmethod
    def values(self, x: Floats) -> Floats:
        """f_i(x), shape (n,)."""

    @abstractmethod
    def gradients(self, x: Floats) -> Floats:
        """∇f_i(x), shape (n, d)."""

    @abstractmethod
    def smoothness(self) -> Floats:
        """The upper triangles, row by row, of L_i with −L_i ⪯ ∇²f_i ⪯ L_i; shape (n, d(d+1)/2)."""

    def initial(self) -> Floats | None:
        """The x⁰ of the first of these clients, or None for zero."""
        return None

    def values_and_gradients(self, x: Floats) -> tuple[Floats, Floats]:
        """`values` and `gradients`, to the bit."""
        return self.values(x), self.gradients(x)

    def smoothness_diagonals(self) -> Floats:
        """The diagonal of each L_i, shape (n, d)."""
        return self.smoothness().take(triangle_diagonal(self.dimension), axis=1)

    def smoothness_products(self, vectors: Floats) -> Floats:
        """L_i v_i, where v_i is row i of `vectors`; shape (n, d)."""
        pairs = zip(self.smoothness(), vectors, strict=True)
        return np.array([unpack_triangle(each, self.dimension) @ vector for each, vector in pairs])

    def single(self, client: int) -> "BatchObjective":
        """The objective of one of these clients alone, counted from 0."""
        return _Single(self, range(self.clients)[client])


class _Single(BatchObjective):
    def __init__(self, block: BatchObjective, client: int) -> None:
        self.dimension, self.clients = block.dimension, 1
        self._block, self._row = block, [client]

    def values(self, x: Floats) -> Floats:
        return self._block.values(x)[self._row]

    def gradients(self, x: Floats) -> Floats:
        return self._block.gradients(x)[self._row]

    def smoothness(self) -> Floats:
        return self._block.smoothness()[self._row]


def agreed_dimension(stated: Collection[int]) -> int:
    if min(stated) != max(stated):
        raise InputError(
            f"the objective's dimension() is {min(stated):,} at one client and {max(stated):,} at "
            "another, but all share one x; let it depend on nothing but the number of columns"
        )
    return int(max(stated))
