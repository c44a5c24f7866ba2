"""The user's objective for one client, as an objective for a block of them."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from detvr_mpi import parts
from detvr_mpi._utils.arrays import Floats, pack_triangle
from detvr_mpi.datasets.rows import Shards
from detvr_mpi.errors import InputError
from detvr_mpi.objectives.base import BatchObjective
from detvr_mpi.plugins import digests
from detvr_mpi.plugins.guards import described, real_array, user_code
from detvr_mpi.plugins.loader import PluginRef, instance_of

_ASYMMETRY = 1e-9


class _Term:
    """One client's f_i times its weight, with each result checked."""

    def __init__(self, name: str, part: parts.Objective, weight: float) -> None:
        self._name, self._part, self._weight = name, part, weight
        self.dimension: int = part.rows.shape[1]

    def value(self, x: Floats) -> Floats:
        with user_code(self._name):
            result = self._part.value(x.copy())
        return self._weight * real_array(result, (), f"{self._name}: the result of value()")

    def gradient(self, x: Floats) -> Floats:
        with user_code(self._name):
            result = self._part.gradient(x.copy())
        source = f"{self._name}: the result of gradient()"
        return self._weight * real_array(result, (self.dimension,), source)

    @cached_property
    def smoothness(self) -> Any:
        """L_i, shape (d, d), which is sparse unless it was given dense."""
        with user_code(self._name):
            result = self._part.smoothness()
        d, source = self.dimension, f"{self._name}: the result of smoothness()"
        is_sparse = sparse.issparse(result)
        shape = getattr(result, "shape", ())
        if shape not in ((), (d,), (d, d)):
            raise InputError(
                f"{source} is {described(result)}, but must be a number, or have the shape "
                f"{(d,)} or {(d, d)}"
            )
        matrix = sparse.csr_array(result) if is_sparse else real_array(result, shape, source)
        if len(shape) < 2:
            matrix = sparse.diags_array(matrix * np.ones(d), format="csr")
        largest = abs(matrix).max()
        if not (np.isfinite(largest) and matrix.diagonal().min() >= 0):
            raise InputError(f"{source} must be finite, with no negative entry on its diagonal")
        if abs(matrix - matrix.T).max() > _ASYMMETRY * largest:
            raise InputError(f"{source} must be symmetric")
        return float(self._weight) * matrix.astype(np.float64)


class ObjectiveAdapter(BatchObjective):
    #: The rows that it was made from, if it was made by `of`.
    shards: Shards | None = None

    def __init__(self, terms: Sequence[_Term]) -> None:
        self._terms = terms
        self.clients, self.dimension = len(terms), terms[0].dimension

    @staticmethod
    def of(
        reference: PluginRef,
        shards: Shards,
        *,
        lam: float,
        intercept: bool = False,
        rows_per_client: float | None = None,
    ) -> "ObjectiveAdapter":
        """With `rows_per_client`, each f_i is weighted by its client's rows over that number."""
        rows, terms = shards.rows, []
        matrix = sparse.csr_array(
            (rows.entries, rows.columns, rows.starts), (len(rows), shards.features)
        )
        for first, size in zip(shards.client_starts, shards.sizes, strict=False):
            own, labels = matrix[first : first + size], rows.labels[first : first + size].copy()
            if intercept:
                own = sparse.hstack([own, sparse.csr_array(np.ones((size, 1)))], format="csr")
            part = instance_of(reference.part, reference)
            reference.digests.append(digests.of_copy(part))
            vars(part).update(rows=own, labels=labels, lam=lam)
            terms.append(_Term(reference, part, size / (rows_per_client or size)))
        objective = ObjectiveAdapter(terms)
        objective.shards = shards
        return objective

    def values(self, x: Floats) -> Floats:
        return np.array([term.value(x) for term in self._terms])

    def gradients(self, x: Floats) -> Floats:
        return np.array([term.gradient(x) for term in self._terms])

    def smoothness(self) -> Floats:
        matrices = (term.smoothness for term in self._terms)
        dense = (each.toarray() if sparse.issparse(each) else each for each in matrices)
        return np.array([pack_triangle(each) for each in dense])

    def smoothness_diagonals(self) -> Floats:
        return np.array([term.smoothness.diagonal() for term in self._terms])

    def smoothness_products(self, vectors: Floats) -> Floats:
        pairs = zip(self._terms, vectors, strict=True)
        return np.array([term.smoothness @ vector for term, vector in pairs])

    def single(self, client: int) -> BatchObjective:
        return ObjectiveAdapter([self._terms[client]])
