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


ctypedef fused column_t:
    uint8_t
    uint16_t
    uint32_t

cdef enum:
    BATCH = 256


cdef void multiply(
    const int64_t* starts, int64_t rows, const column_t* columns, const double* entries,
    const double* x, double* products,
) noexcept nogil:
    """products = A x, for `rows` rows. NULL entries stand for ones, and give the same bits."""
    cdef int64_t row, at
    cdef double total
    for row in range(rows):
        total = 0
        for at in range(starts[row], starts[row + 1]):
            total += x[columns[at]] if entries == NULL else entries[at] * x[columns[at]]
        products[row] = total


cdef void add_transposed(
    const int64_t* starts, int64_t rows, const column_t* columns, const double* entries,
    const double* weights, double* total,
) noexcept nogil:
    """total += Aᵀ weights, for rows as in `multiply`."""
    cdef int64_t row, at
    cdef double weight
    for row in range(rows):
        weight = weights[row]
        for at in range(starts[row], starts[row + 1]):
            total[columns[at]] += weight if entries == NULL else weight * entries[at]


cdef class Logistic:
    """Reads as little memory as it can: narrow columns, and no entries if all of them are 1."""

    cdef const int64_t[::1] client_starts, starts
    cdef const uint8_t[::1] column_bytes
    cdef const double[::1] entry_values, labels
    cdef const void* columns
    cdef const double* entries
    cdef int column_size
    cdef Py_ssize_t clients, features
    cdef double lam

    def __cinit__(self, shards, double lam):
        rows = shards.rows
        self.client_starts = shards.client_starts
        self.starts, self.labels = rows.starts, rows.labels
        self.clients, self.features, self.lam = shards.clients, shards.features, lam
        columns = rows.columns.astype(np.min_scalar_type(shards.features - 1))
        self.column_bytes, self.column_size = columns.view(np.uint8), columns.itemsize
        self.columns = &self.column_bytes[0]
        self.entry_values = rows.entries
        self.entries = NULL if (rows.entries == 1).all() else &self.entry_values[0]

    cdef void multiply(
        self, int64_t first, int64_t rows, const double* x, double* products
    ) noexcept nogil:
        cdef const int64_t* starts = &self.starts[first]
        if self.column_size == 1:
            multiply(starts, rows, <const uint8_t*>self.columns, self.entries, x, products)
        elif self.column_size == 2:
            multiply(starts, rows, <const uint16_t*>self.columns, self.entries, x, products)
        else:
            multiply(starts, rows, <const uint32_t*>self.columns, self.entries, x, products)

    cdef void add_transposed(
        self, int64_t first, int64_t rows, const double* weights, double* out
    ) noexcept nogil:
        cdef const int64_t* starts = &self.starts[first]
        if self.column_size == 1:
            add_transposed(starts, rows, <const uint8_t*>self.columns, self.entries, weights, out)
        elif self.column_size == 2:
            add_transposed(starts, rows, <const uint16_t*>self.columns, self.entries, weights, out)
        else:
            add_transposed(starts, rows, <const uint32_t*>self.columns, self.entries, weights, out)

    cdef check_length(self, Py_ssize_t length):
        if length != self.features:
            raise ValueError(f"x has {length} entries, not {self.features}")

    def values(self, const double[::1] x not None):
        self.check_length(x.shape[0])
        result = np.empty(self.clients)
        cdef double[::1] values = result
        cdef double products[BATCH]
        cdef int64_t client, first, last, row, rows, j
        cdef double margin, total, penalty = 0
        with nogil:
            for j in range(self.features):
                penalty += x[j] * x[j] / (1 + x[j] * x[j])
            for client in range(self.clients):
                first, last = self.client_starts[client], self.client_starts[client + 1]
                total = 0
                row = first
                while row < last:
                    rows = min(<int64_t>BATCH, last - row)
                    self.multiply(row, rows, &x[0], products)
                    for j in range(rows):
                        margin = self.labels[row + j] * products[j]
                        total += fmax(-margin, 0) + log1p(exp(-fabs(margin)))
                    row += rows
                values[client] = total / (last - first) + self.lam * penalty
        return result

    def gradients(self, const double[::1] x not None):
        self.check_length(x.shape[0])
        result = np.zeros((self.clients, self.features))
        cdef double[:, ::1] gradients = result
        cdef double* gradient
        cdef double slopes[BATCH]
        cdef int64_t client, first, last, row, rows, j
        cdef double label, share, damping
        with nogil:
            for client in range(self.clients):
                gradient = &gradients[client, 0]
                first, last = self.client_starts[client], self.client_starts[client + 1]
                # Three short loops over a batch that stays in cache: the processor overlaps
                # the rows within each, which it cannot do if product, exp and update form a chain.
                row = first
                while row < last:
                    rows = min(<int64_t>BATCH, last - row)
                    self.multiply(row, rows, &x[0], slopes)
                    for j in range(rows):
                        label = self.labels[row + j]
                        slopes[j] = -label / (1 + exp(label * slopes[j]))
                    self.add_transposed(row, rows, slopes, gradient)
                    row += rows
                share = 1.0 / (last - first)
                for j in range(self.features):
                    damping = 1 + x[j] * x[j]
                    gradient[j] = gradient[j] * share + 2 * self.lam * x[j] / (damping * damping)
        return result


def logistic(shards, lam):
    return Logistic(shards, lam)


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
    uint64_t round_number,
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
            client_key = child(child(key, round_number), first_client + client)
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
