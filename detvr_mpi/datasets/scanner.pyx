# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True
"""A compiled short cut for well-formed LibSVM text with ascending indices.

It gives up on anything else, and `parser.py` then reads that text or explains its fault. Whatever
it does accept, it reads to the same bits as `parser.py`. No loop here passes the NUL that ends
every bytes object.
"""

import numpy as np

from cpython.conversion cimport PyOS_string_to_double
from libc.math cimport isfinite
from libc.stdint cimport int32_t, int64_t, uint64_t

# Every power of ten that a float64 holds exactly.
cdef double[23] POWERS = [float(10**power) for power in list(range(23))]


cdef inline bint is_digit(char c) noexcept:
    return c'0' <= c <= c'9'


cdef inline bint is_blank(char c) noexcept:
    return c == c' ' or c == c'\t'


cdef inline const char* read_number(const char* start, double* value) except? NULL:
    """Read a finite decimal number and return its end, or NULL if there is none."""
    cdef const char* at = start + (start[0] == c'+' or start[0] == c'-')
    cdef char* end
    cdef uint64_t mantissa = 0
    cdef Py_ssize_t digits = 0, decimals = 0
    while is_digit(at[0]):
        mantissa = 10 * mantissa + (at[0] - c'0')
        digits += 1
        at += 1
    if at[0] == c'.':
        at += 1
        while is_digit(at[0]):
            mantissa = 10 * mantissa + (at[0] - c'0')
            digits += 1
            decimals += 1
            at += 1
    if digits == 0:
        return NULL
    if digits > 15 or at[0] == c'e' or at[0] == c'E':
        value[0] = PyOS_string_to_double(start, &end, NULL)
        return end if isfinite(value[0]) else NULL
    # Both operands are exact, so the quotient is correctly rounded.
    value[0] = mantissa / POWERS[decimals] if decimals else <double>mantissa
    if start[0] == c'-':
        value[0] = -value[0]
    return at


def scan(bytes text not None, int32_t max_index):
    """(labels, starts, columns, entries, lines) with lines counted from 0, or None on giving up."""
    cdef Py_ssize_t most_rows = text.count(b"\n") + 1, most_pairs = text.count(b":")
    cdef double[::1] labels = np.empty(most_rows), entries = np.empty(most_pairs + 1)
    cdef int64_t[::1] starts = np.zeros(most_rows + 1, np.int64)
    cdef int64_t[::1] lines = np.empty(most_rows, np.int64)
    cdef int32_t[::1] columns = np.empty(most_pairs + 1, np.int32)
    cdef const char* at = text
    cdef const char* end = at + len(text)
    cdef Py_ssize_t rows = 0, pairs = 0, line = 0
    cdef int64_t index, previous

    while at < end:
        while is_blank(at[0]):
            at += 1
        if at < end and at[0] != c'\n' and at[0] != c'#':
            at = read_number(at, &labels[rows])
            previous = -1
            while at != NULL and is_blank(at[0]):
                at += 1
                if not is_digit(at[0]):
                    continue
                index = 0
                while is_digit(at[0]) and index <= max_index:
                    index = 10 * index + (at[0] - c'0')
                    at += 1
                if at[0] != c':' or not previous < index <= max_index:
                    return None
                columns[pairs] = previous = index
                at = read_number(at + 1, &entries[pairs])
                pairs += 1
            if at == NULL:
                return None
            lines[rows] = line
            rows += 1
            starts[rows] = pairs
        if at[0] == c'#':
            while at < end and at[0] != c'\n':
                at += 1
        if at < end:
            if at[0] != c'\n':
                return None
            at += 1
            line += 1

    parts = labels[:rows], starts[: rows + 1], columns[:pairs], entries[:pairs], lines[:rows]
    return tuple([np.asarray(part) for part in parts])
