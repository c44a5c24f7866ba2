# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True
# cython: initializedcheck=False
"""The compiled kernel. `detvr_mpi.kernels.Kernel` describes each function.

Bounds checks are off. `Shards` checks its own indices, and every other size is checked on entry.
"""

import numpy as np

from libc.math cimport exp, fabs, fmax, log1p
from libc.stdint cimport int32_t, int64_t, uint8_t, uint16_t, uint32_t, uint64_t
from libc.string cimport memcpy

NAME = "compiled"


cdef inline double dot(
    const int32_t* columns, const double* entries, int64_t start, int64_t stop, const double* x
) noexcept nogil:
    cdef double total = 0
    cdef int64_t at
    for at in range(start, stop):
        total += entries[at] * x[columns[at]]
    return total


cdef class LogisticLoss:
    cdef const int64_t[::1] client_starts, row_starts
    cdef const int32_t[::1] columns
    cdef const double[::1] entries, labels
    cdef Py_ssize_t clients, features

    def __cinit__(self, shards):
        self.client_starts = shards.client_starts
        self.row_starts = shards.rows.starts
        self.columns = shards.rows.columns
        self.entries = shards.rows.entries
        self.labels = shards.rows.labels
        self.clients = shards.clients
        self.features = shards.features

    cdef check_length(self, const double[::1] vector):
        if vector.shape[0] != self.features:
            raise ValueError(f"expected {self.features} entries, got {vector.shape[0]}")

    def values(self, const double[::1] x not None):
        self.check_length(x)
        result = np.empty(self.clients)
        cdef double[::1] losses = result
        cdef const int64_t* starts = &self.row_starts[0]
        cdef int64_t client, row, first, last
        cdef double margin, total
        with nogil:
            for client in range(self.clients):
                first, last = self.client_starts[client], self.client_starts[client + 1]
                total = 0
                for row in range(first, last):
                    margin = self.labels[row] * dot(
                        &self.columns[0], &self.entries[0], starts[row], starts[row + 1], &x[0]
                    )
                    total += fmax(-margin, 0) + log1p(exp(-fabs(margin)))
                losses[client] = total / (last - first)
        return result

    def gradients(self, const double[::1] x not None, const double[::1] offset not None):
        self.check_length(x)
        self.check_length(offset)
        result = np.zeros((self.clients, self.features))
        cdef double[:, ::1] gradients = result
        cdef const int64_t* starts = &self.row_starts[0]
        cdef const int32_t* columns = &self.columns[0]
        cdef const double* entries = &self.entries[0]
        cdef double* gradient
        cdef double slopes[256]
        cdef int64_t client, first, last, row, count, at, j
        cdef double label, slope, share
        with nogil:
            for client in range(self.clients):
                gradient = &gradients[client, 0]
                first, last = self.client_starts[client], self.client_starts[client + 1]
                # Three short loops over a batch that stays in cache: the processor overlaps the
                # rows within each, which it cannot do when dot, exp and update form one chain.
                row = first
                while row < last:
                    count = min(256, last - row)
                    for j in range(count):
                        slopes[j] = dot(
                            columns, entries, starts[row + j], starts[row + j + 1], &x[0]
                        )
                    for j in range(count):
                        label = self.labels[row + j]
                        slopes[j] = -label / (1 + exp(label * slopes[j]))
                    for j in range(count):
                        slope = slopes[j]
                        for at in range(starts[row + j], starts[row + j + 1]):
                            gradient[columns[at]] += slope * entries[at]
                    row += count
                share = 1.0 / (last - first)
                for j in range(self.features):
                    gradient[j] = gradient[j] * share + offset[j]
        return result


def logistic_loss(shards):
    return LogisticLoss(shards)


def gram_triangles(shards):
    cdef const int64_t[::1] client_starts = shards.client_starts, starts = shards.rows.starts
    cdef const int32_t[::1] columns = shards.rows.columns
    cdef const double[::1] entries = shards.rows.entries
    cdef int64_t features = shards.features, client, row, left, right, column
    result = np.zeros((shards.clients, features * (features + 1) // 2))
    cdef double[:, ::1] triangles = result
    cdef double* line
    with nogil:
        for client in range(triangles.shape[0]):
            for row in range(client_starts[client], client_starts[client + 1]):
                for left in range(starts[row], starts[row + 1]):
                    column = columns[left]
                    line = &triangles[client, column * features - column * (column + 1) // 2]
                    for right in range(left, starts[row + 1]):
                        line[columns[right]] += entries[left] * entries[right]
    return result


cdef inline uint64_t child(uint64_t key, uint64_t number) noexcept nogil:
    """`detvr_mpi.draws.child`."""
    cdef uint64_t word = key + (number + 1) * 0x9E3779B97F4A7C15ULL
    word = (word ^ (word >> 30)) * 0xBF58476D1CE4E5B9ULL
    word = (word ^ (word >> 27)) * 0x94D049BB133111EBULL
    return word ^ (word >> 31)


cdef inline uint64_t below(uint64_t word, uint64_t bound) noexcept nogil:
    """floor(word · bound / 2⁶⁴), for a bound under 2³²."""
    return ((word >> 32) * bound + (((word & 0xFFFFFFFFULL) * bound) >> 32)) >> 32


cdef inline void write_index(uint8_t* place, int size, uint32_t index) noexcept nogil:
    cdef uint16_t narrow = <uint16_t>index
    if size == 1:
        place[0] = <uint8_t>index
    elif size == 2:
        memcpy(place, &narrow, 2)
    else:
        memcpy(place, &index, 4)


cdef inline uint32_t read_index(const uint8_t* place, int size) noexcept nogil:
    cdef uint16_t narrow
    cdef uint32_t wide
    if size == 1:
        return place[0]
    if size == 2:
        memcpy(&narrow, place, 2)
        return narrow
    memcpy(&wide, place, 4)
    return wide


cdef check_layout(Py_ssize_t features, Py_ssize_t tau, int index_size):
    if index_size not in (1, 2, 4) or not 1 <= tau <= features <= 1LL << (8 * index_size):
        raise ValueError(f"no message holds {tau} of {features} {index_size}-byte indices")


def rand_tau_encode(
    const double[:, ::1] vectors not None,
    Py_ssize_t tau,
    int index_size,
    uint64_t key,
    uint64_t first_client,
):
    cdef Py_ssize_t features = vectors.shape[1], client, j, last, index
    check_layout(features, tau, index_size)
    result = np.empty((vectors.shape[0], tau * (index_size + 8)), np.uint8)
    cdef uint8_t[:, ::1] messages = result
    cdef uint8_t[::1] taken = np.zeros(features, np.uint8)
    cdef uint8_t* message
    cdef uint64_t client_key
    cdef double value, scale = <double>features / tau
    with nogil:
        for client in range(vectors.shape[0]):
            message = &messages[client, 0]
            client_key = child(key, first_client + client)
            for j in range(tau):  # Floyd's algorithm for a uniform subset.
                last = features - tau + j
                index = below(child(client_key, j), last + 1)
                index += taken[index] * (last - index)
                taken[index] = 1
                value = scale * vectors[client, index]
                write_index(message + j * index_size, index_size, index)
                memcpy(message + tau * index_size + 8 * j, &value, 8)
            for j in range(tau):
                taken[read_index(message + j * index_size, index_size)] = 0
    return result


def rand_tau_add(
    const uint8_t[:, ::1] messages not None,
    Py_ssize_t tau,
    int index_size,
    double[:, ::1] totals not None,
):
    cdef Py_ssize_t clients = messages.shape[0], features = totals.shape[1], client, j, index
    check_layout(features, tau, index_size)
    if messages.shape[1] != tau * (index_size + 8) or totals.shape[0] not in (1, clients):
        raise ValueError("the messages do not fit the totals")
    cdef const uint8_t* message
    cdef double* total
    cdef double value
    for client in range(clients):
        message = &messages[client, 0]
        total = &totals[client if totals.shape[0] > 1 else 0, 0]
        for j in range(tau):
            index = read_index(message + j * index_size, index_size)
            if index >= features:
                raise IndexError(f"a message names entry {index} of {features}")
            memcpy(&value, message + tau * index_size + 8 * j, 8)
            total[index] += value
