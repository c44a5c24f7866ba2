"""The NumPy and SciPy kernel. `detvr_mpi.kernels.Kernel` describes each function."""

from itertools import pairwise

import numpy as np
from scipy.sparse import csr_array
from scipy.special import expit, log_expit

from detvr_mpi.arrays import Bytes, Floats, pack_triangle
from detvr_mpi.datasets.rows import Shards
from detvr_mpi.draws import child

NAME = "numpy"


def _matrix(shards: Shards) -> csr_array:
    rows = shards.rows
    return csr_array((rows.entries, rows.columns, rows.starts), (len(rows), shards.features))


class Logistic:
    def __init__(self, shards: Shards, lam: float) -> None:
        rows = shards.rows
        self._lam = lam
        self._labels = rows.labels
        self._sizes = shards.sizes
        self._owners = np.repeat(np.arange(shards.clients), shards.sizes)
        self._matrix = _matrix(shards)
        # With d columns of its own for each client, one product gives every A_iᵀz_i.
        columns = rows.columns + shards.features * np.repeat(self._owners, rows.lengths)
        shape = (len(rows), shards.clients * shards.features)
        self._transposes = csr_array((rows.entries, columns, rows.starts), shape).T

    def values(self, x: Floats) -> Floats:
        losses = -log_expit(self._labels * (self._matrix @ x))
        return np.bincount(self._owners, losses) / self._sizes + self._lam * np.sum(
            x**2 / (1 + x**2)
        )

    def gradients(self, x: Floats) -> Floats:
        slopes = -self._labels * expit(-self._labels * (self._matrix @ x))
        totals = (self._transposes @ slopes).reshape(len(self._sizes), -1)
        return totals / self._sizes[:, None] + 2 * self._lam * x / (1 + x**2) ** 2


def logistic(shards: Shards, lam: float) -> Logistic:
    return Logistic(shards, lam)


def gram_triangles(shards: Shards) -> Floats:
    matrix = _matrix(shards)
    blocks = (matrix[first:last] for first, last in pairwise(shards.client_starts))
    return np.stack([pack_triangle((block.T @ block).toarray()) for block in blocks])


def _layout(tau: int, index_size: int) -> np.dtype[np.void]:
    return np.dtype([("indices", f"u{index_size}", (tau,)), ("values", "f8", (tau,))])


def rand_tau_encode(
    vectors: Floats, tau: int, index_size: int, key: int, round_number: int, first_client: int
) -> Bytes:
    clients, features = vectors.shape
    numbers = np.arange(first_client, first_client + clients, dtype=np.uint64)
    client_keys = child(np.array([child(key, round_number)], np.uint64), numbers)
    words = child(client_keys[:, None], np.arange(tau, dtype=np.uint64))

    # Floyd's algorithm: draw j is uniform up to d − τ + j, and takes that bound if it repeats.
    bounds = np.arange(features - tau + 1, features + 1, dtype=np.uint64)
    high, low = words >> 32, words & 0xFFFFFFFF
    indices = ((high * bounds + ((low * bounds) >> 32)) >> 32).astype(np.intp)
    everyone = np.arange(clients)
    taken = np.zeros((clients, features), bool)
    for last, drawn in enumerate(indices.T, features - tau):
        drawn[taken[everyone, drawn]] = last
        taken[everyone, drawn] = True

    messages = np.empty(clients, _layout(tau, index_size))
    messages["indices"] = indices
    messages["values"] = features / tau * np.take_along_axis(vectors, indices, axis=1)
    return messages.view(np.uint8).reshape(clients, -1)


def rand_tau_add(messages: Bytes, tau: int, index_size: int, totals: Floats) -> None:
    decoded = messages.view(_layout(tau, index_size))[:, 0]
    targets = np.arange(len(totals))[:, None]
    np.add.at(totals, (targets, decoded["indices"]), decoded["values"])
