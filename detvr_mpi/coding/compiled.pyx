# cython: language_level=3, auto_pickle=False, binding=False
"""The compiled twin of `prediction`. coder.h checks no shapes, so every array is checked here."""

import numpy as np

from cpython.buffer cimport PyBUF_C_CONTIGUOUS, PyBuffer_Release, PyObject_GetBuffer
from libc.stdint cimport int8_t, int32_t, int64_t, uint8_t, uint16_t


cdef extern from "coder.h" nogil:
    enum: DEPTH, SUMMARY
    ctypedef struct Interval:
        uint8_t* bytes
        int64_t size, place
        bint decodes
    ctypedef struct Memory:
        uint16_t* activity
        int8_t* history
        double* summary
    void code_message(
        Interval*, int64_t* header, const double* variances, int64_t fields,
        int32_t* vector, int64_t length, const double* hint, Memory, double* sizes,
    )


cdef void* start_of(array, str kind, tuple shape) except? NULL:
    cdef Py_buffer view
    if array.dtype != kind or array.shape != shape or not array.flags.aligned:
        raise ValueError(f"the coder needs {kind} {shape}, not {array.dtype} {array.shape}")
    PyObject_GetBuffer(array, &view, PyBUF_C_CONTIGUOUS)
    cdef void* first = view.buf
    PyBuffer_Release(&view)
    return first


def code(buffer, bint decodes, headers, vectors, variances, hint, memory):
    cdef int64_t senders = len(vectors), fields = len(variances), length = len(hint), i
    room = np.empty(length)
    cdef Interval interval
    interval.bytes = <uint8_t*>start_of(buffer, "uint8", (len(buffer),))
    interval.size, interval.place, interval.decodes = len(buffer), 0, decodes
    cdef int64_t* header = <int64_t*>start_of(headers, "int64", (senders, fields))
    cdef int32_t* vector = <int32_t*>start_of(vectors, "int32", (senders, length))
    cdef double* variances_at = <double*>start_of(variances, "float64", (fields,))
    cdef double* hint_at = <double*>start_of(hint, "float64", (length,))
    cdef double* sizes = <double*>start_of(room, "float64", (length,))
    cdef Memory own
    own.activity = <uint16_t*>start_of(memory.activity, "uint16", (senders, length))
    own.history = <int8_t*>start_of(memory.history, "int8", (senders, length * DEPTH))
    own.summary = <double*>start_of(memory.summary, "float64", (senders, <int>SUMMARY))
    with nogil:
        for i in range(senders):
            code_message(&interval, header, variances_at, fields, vector, length, hint_at, own, sizes)
            header += fields
            vector += length
            own.activity += length
            own.history += length * DEPTH
            own.summary += <int>SUMMARY
    return interval.place
