# cython: language_level=3, cdivision=True, auto_pickle=False, binding=False
"""A compiled short cut for well-formed LibSVM text with ascending indices.

It gives up on anything else, and `parser.py` then reads that text or explains its fault. Whatever
it does accept, it reads to the same bits as `parser.py`. No loop here passes the NUL that ends
every bytes object.
"""

import numpy as np

from cpython.buffer cimport PyBUF_WRITABLE, PyBuffer_Release, PyObject_GetBuffer
from cpython.conversion cimport PyOS_string_to_double
from libc.math cimport isfinite
from libc.stdint cimport int32_t, int64_t, uint8_t, uint64_t
from libc.string cimport memchr, memcpy, strncmp

cdef extern from *:
    int leading_zeros "__builtin_clzll" (unsigned long long)

cdef enum:
    # So many decimal digits always fit in 64 bits.
    MOST_DIGITS = 19
    # Between these powers of ten, such a mantissa is neither subnormal nor infinite.
    LEAST_POWER = -307
    GREATEST_POWER = 288
    # The last power of ten that a float64 holds exactly.
    EXACT_POWER = 22


cdef struct Power:
    # The power of ten is (bits + e) · 2^shift, where 2^63 <= bits and 0 <= e < 1.
    uint64_t bits
    int shift


cdef Power[GREATEST_POWER - LEAST_POWER + 1] POWERS
cdef double[EXACT_POWER + 1] EXACT_POWERS


cdef tabulate_powers():
    cdef object power, scaled, excess, ten = 10, scale = 1100
    for power in range(LEAST_POWER, GREATEST_POWER + 1):
        scaled = (ten ** max(power, 0) << scale) // ten ** max(-power, 0)
        excess = scaled.bit_length() - 64
        POWERS[power - LEAST_POWER] = Power(scaled >> excess, excess - scale)
    for power in range(EXACT_POWER + 1):
        EXACT_POWERS[power] = ten**power


tabulate_powers()


cdef inline bint is_digit(char c) noexcept:
    return c'0' <= c <= c'9'


cdef inline bint is_blank(char c) noexcept:
    return c == c' ' or c == c'\t'


cdef inline bint is_sign(char c) noexcept:
    return c == c'+' or c == c'-'


cdef inline uint64_t high_product(uint64_t a, uint64_t b) noexcept:
    """The upper 64 bits of a · b."""
    cdef uint64_t half = 0xFFFFFFFFULL
    cdef uint64_t first = (a >> 32) * (b & half) + ((a & half) * (b & half) >> 32)
    cdef uint64_t second = (a & half) * (b >> 32) + (first & half)
    return (a >> 32) * (b >> 32) + (first >> 32) + (second >> 32)


cdef inline bint round_decimal(uint64_t mantissa, int64_t power, double* value) noexcept:
    """Find the float64 nearest to mantissa · 10^power, or return False if that is in doubt."""
    if mantissa >> 53 == 0 and -EXACT_POWER <= power <= EXACT_POWER:
        # Both operands are exact, so the one operation rounds correctly.
        if power < 0:
            value[0] = <int64_t>mantissa / EXACT_POWERS[-power]
        else:
            value[0] = <int64_t>mantissa * EXACT_POWERS[power]
        return True
    if mantissa == 0 or not LEAST_POWER <= power <= GREATEST_POWER:
        return False

    # As in Eisel and Lemire's method, multiply by the power's leading bits. The exact product lies
    # in [product, product + 2), which settles the rounding unless a halfway point lies there too.
    cdef Power factor = POWERS[power - LEAST_POWER]
    cdef int zeros = leading_zeros(mantissa)
    cdef uint64_t product = high_product(mantissa << zeros, factor.bits)
    cdef int spare = 10 + <int>(product >> 63)
    cdef uint64_t halfway = 1ULL << (spare - 1)
    if halfway - 1 <= product & (2 * halfway - 1) <= halfway:
        return False
    cdef uint64_t significand = ((product >> (spare - 1)) + 1) >> 1
    # The significand's leading bit, and any carry out of it, add to the biased exponent.
    cdef uint64_t bits = (<uint64_t>(factor.shift + 64 + spare - zeros + 1074) << 52) + significand
    memcpy(value, &bits, sizeof(double))
    return True


cdef inline const char* read_digits(const char* at, uint64_t* total) noexcept:
    """Append a run of digits to `total`, modulo 2^64, and return its end."""
    cdef uint64_t number = total[0]
    while is_digit(at[0]):
        number = 10 * number + <uint64_t>(at[0] - c'0')
        at += 1
    total[0] = number
    return at


cdef inline Py_ssize_t count_leading_zeros(const char* at) noexcept:
    cdef Py_ssize_t zeros = 0
    while at[0] == c'0' or at[0] == c'.':
        zeros += at[0] == c'0'
        at += 1
    return zeros


cdef inline const char* read_number(const char* start, double* value) except? NULL:
    """Read a finite decimal number and return its end, or NULL if there is none."""
    cdef uint64_t mantissa = 0, exponent = 0
    cdef const char* first = start + is_sign(start[0])
    cdef const char* at = read_digits(first, &mantissa)
    cdef const char* part
    cdef char* end
    cdef int64_t digits = at - first, power = 0
    cdef bint is_negative
    if at[0] == c'.':
        part = at + 1
        at = read_digits(part, &mantissa)
        power = part - at
        digits -= power
    if digits == 0:
        return NULL
    cdef bint fits = digits <= MOST_DIGITS or digits - count_leading_zeros(first) <= MOST_DIGITS
    if at[0] == c'e' or at[0] == c'E':
        is_negative = at[1] == c'-'
        part = at + 1 + is_sign(at[1])
        at = read_digits(part, &exponent)
        if at == part:
            return NULL
        if at - part > 9:
            fits = False
        else:
            power += -<int64_t>exponent if is_negative else <int64_t>exponent
    if fits and round_decimal(mantissa, power, value):
        value[0] *= 1 - 2 * (start[0] == c'-')
        return at
    value[0] = PyOS_string_to_double(start, &end, NULL)
    return at if end == at and isfinite(value[0]) else NULL


cdef inline const char* skip_query(const char* at) noexcept:
    """Pass over the query id that may follow a label."""
    cdef const char* word = at
    cdef uint64_t ignored = 0
    while is_blank(word[0]):
        word += 1
    if word > at and word[0] == c'q' and strncmp(word, "qid:", 4) == 0 and is_digit(word[4]):
        return read_digits(word + 4, &ignored)
    return at


cdef inline const char* line_end(const char* at, const char* end) noexcept:
    cdef const char* newline = <const char*>memchr(at, c'\n', end - at)
    return end if newline == NULL else newline


cdef Py_ssize_t count(const char* at, const char* end, char wanted) noexcept:
    # Tallies of one byte let the compiler compare a whole vector of characters at once.
    cdef Py_ssize_t total = 0, place
    cdef uint8_t tally
    while end - at >= 128:
        tally = 0
        for place in range(128):
            tally += at[place] == wanted
        total += tally
        at += 128
    for place in range(end - at):
        total += at[place] == wanted
    return total


cdef void* memory_of(array) except NULL:
    cdef Py_buffer view
    PyObject_GetBuffer(array, &view, PyBUF_WRITABLE)
    cdef void* memory = view.buf
    PyBuffer_Release(&view)
    return memory


def scan(bytes text not None, int32_t max_index, bint labels_only):
    """(labels, starts, columns, entries, lines) with lines counted from 0, or None on giving up.

    With `labels_only`, whatever follows a label is passed over unread.
    """
    cdef const char* at = text
    cdef const char* end = at + len(text)
    cdef Py_ssize_t most_rows = count(at, end, c'\n') + 1
    cdef Py_ssize_t most_pairs = 0 if labels_only else count(at, end, c':')
    label_array, entry_array = np.empty(most_rows), np.empty(most_pairs)
    start_array, line_array = np.zeros(most_rows + 1, np.int64), np.empty(most_rows, np.int64)
    column_array = np.empty(most_pairs, np.int32)
    cdef double* labels = <double*>memory_of(label_array)
    cdef double* entries = <double*>memory_of(entry_array)
    cdef int64_t* starts = <int64_t*>memory_of(start_array)
    cdef int64_t* lines = <int64_t*>memory_of(line_array)
    cdef int32_t* columns = <int32_t*>memory_of(column_array)
    cdef Py_ssize_t rows = 0, pairs = 0, line = 0
    cdef int64_t index, previous

    while at < end:
        while is_blank(at[0]):
            at += 1
        if at < end and at[0] != c'\n' and at[0] != c'#':
            at = read_number(at, &labels[rows])
            if at == NULL:
                return None
            at = line_end(at, end) if labels_only and is_blank(at[0]) else skip_query(at)
            previous = -1
            while is_blank(at[0]):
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
                if at == NULL:
                    return None
                pairs += 1
            lines[rows] = line
            rows += 1
            starts[rows] = pairs
        if at[0] == c'#':
            at = line_end(at, end)
        if at < end:
            if at[0] != c'\n':
                return None
            at += 1
            line += 1

    return (
        label_array[:rows],
        start_array[: rows + 1],
        column_array[:pairs],
        entry_array[:pairs],
        line_array[:rows],
    )
