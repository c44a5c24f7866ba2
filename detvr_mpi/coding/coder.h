/* The twin of coder.py, which explains it. Each floating-point operation has its match there, in
 * the same order, so that either can decode the other. The caller checks the arrays' shapes. */

#include <math.h>
#include <stdint.h>
#include <string.h>

enum { DEPTH = 4, CLUES = DEPTH + 3, GAIN = CLUES + DEPTH, COUNT = GAIN + 1, SUMMARY = COUNT + 1 };
enum { WINDOW = 56, CHANCE_BITS = 24, UNARY = 16, EAGER = 1024, STRIDE = 16, ACTIVITY_UNIT = 512 };
#define LARGEST ((int64_t)1 << 30)
#define TOP ((uint64_t)1 << WINDOW)

typedef struct {
    uint8_t *bytes;
    int64_t size, place; /* `place` can pass `size`, but no byte beyond it is touched. */
    uint64_t low, width, offset;
    int decodes;
} Interval;

static inline double clamp(double value, double lowest, double highest) {
    return value > lowest ? (value < highest ? value : highest) : lowest;
}

static inline uint8_t byte_at(const Interval *c, int64_t place) {
    return place < c->size ? c->bytes[place] : 0;
}

static void shift(Interval *c) {
    if (c->decodes) {
        c->offset = c->offset << 8 | byte_at(c, c->place + WINDOW / 8);
    } else if (c->place < c->size) {
        if (c->low >= TOP)
            for (int64_t place = c->place - 1; ++c->bytes[place] == 0; place--) {}
        c->bytes[c->place] = (uint8_t)(c->low >> (WINDOW - 8));
    }
    c->place++;
    c->low = (c->low << 8) & (TOP - 1);
    c->width <<= 8;
}

static inline int code_bit(Interval *c, double chance, int bit) {
    int64_t share = 1 + (int64_t)(clamp(chance, 0, 1) * ((1 << CHANCE_BITS) - 2));
    uint64_t split = (c->width >> CHANCE_BITS) * (uint64_t)share;
    if (c->decodes) bit = c->offset < split;
    if (bit) {
        c->width = split;
    } else {
        c->low += split;
        c->offset -= split;
        c->width -= split;
    }
    while (c->width <= TOP >> 8) shift(c);
    return bit;
}

static void open_interval(Interval *c) {
    c->low = c->offset = 0;
    c->width = TOP;
    for (int k = 0; c->decodes && k < WINDOW / 8; k++)
        c->offset = c->offset << 8 | byte_at(c, c->place + k);
}

static void close_interval(Interval *c) {
    int size = 1;
    uint64_t unit = TOP >> 8;
    if (((c->low + unit - 1) & -unit) + unit > c->low + c->width) size = 2, unit >>= 8;
    c->low = (c->low + unit - 1) & -unit;
    while (size--) shift(c);
}

static int64_t code_plain(Interval *c, int bits, int64_t value) {
    int64_t known = 0;
    while (bits--) known = 2 * known + code_bit(c, 0.5, value >> bits & 1);
    return known;
}

static inline double tail(double distance, double variance) {
    double rest = 1 - distance / sqrt(4 * variance + distance * distance);
    return rest * rest * (3 - rest) / 4 + 1e-30;
}

static int64_t code_beyond(Interval *c, double edge, double beyond, double variance, int64_t size) {
    for (int known = 1; known <= UNARY; known++) {
        double next = tail(edge + known, variance);
        if (!code_bit(c, next / beyond, size > known)) return known;
        beyond = next;
    }
    int length = 0;
    while (length < 31 && code_bit(c, 0.7, (size - UNARY) >> (length + 1) > 0)) length++;
    return UNARY + ((int64_t)1 << length) + code_plain(c, length, size - UNARY);
}

static inline int64_t code_integer(Interval *c, double mean, double variance, int64_t value) {
    int bits = 0;
    for (; variance > 9 && bits < 28; bits++) {
        mean = (mean - 0.5) / 2;
        variance /= 4;
    }
    int64_t centre = (int64_t)(mean + 0.5 + LARGEST) - LARGEST, away = (value >> bits) - centre;
    double up = 0.5 - (mean - centre), down = 0.5 + (mean - centre);
    double above = tail(up, variance), below = tail(down, variance);
    if (code_bit(c, above + below, away != 0)) {
        if (code_bit(c, above / (above + below), away > 0))
            centre += code_beyond(c, up, above, variance, away);
        else
            centre -= code_beyond(c, down, below, variance, -away);
    }
    value = centre * ((int64_t)1 << bits) + (bits ? code_plain(c, bits, value) : 0);
    return value > LARGEST ? LARGEST : value < -LARGEST ? -LARGEST : value;
}

typedef struct {
    double ones, all;
} Tally;

static inline int code_tallied(Interval *c, Tally *tally, int bit) {
    bit = code_bit(c, (tally->ones + 0.4) / (tally->all + 0.8), bit);
    tally->ones += bit;
    tally->all += 1;
    return bit;
}

static inline int64_t code_rare(Interval *c, Tally *tallies, int sign, int64_t value) {
    if (!code_tallied(c, tallies, value != 0)) return 0;
    if (code_tallied(c, tallies + 1, sign * value < 0)) sign = -sign;
    int64_t size = value < 0 ? -value : value;
    if (!code_tallied(c, tallies + 2, size > 1)) return sign;
    size = 1 + code_beyond(c, 1.5, tail(1.5, 1), 1, size - 1);
    return sign * (size < LARGEST ? size : LARGEST);
}

typedef struct {
    uint16_t *activity;
    int8_t *history;
    double *summary;
} Memory;

static void code_vector(Interval *c, int32_t *vector, int64_t length, const double *hint,
                        Memory memory, double *sizes) {
    double *weights = memory.summary, *scales = weights + CLUES, gain = memory.summary[GAIN];
    double doubts[CLUES][CLUES] = {{0}}, clues[CLUES], pulls[CLUES];
    for (int a = 0; a < CLUES; a++) {
        weights[a] *= 0.65;
        doubts[a][a] = 0.25 * (gain * gain + 0.1);
    }
    double seen = 6 * gain, foreseen = 6, neighbour_scale = 1 / (gain + 0.3), neighbour = 0;
    double misses = 0, total_size = 0, squares = 0;
    Tally kinds[4 * 3][3] = {{{0}}};
    for (int64_t j = 0; j < length; j++) {
        Tally *tallies = NULL;
        if (length > EAGER && !memcmp(memory.history + DEPTH * j, (int8_t[DEPTH]){0}, DEPTH)) {
            int usual = memory.activity[j];
            double hinted = fabs(hint[j]);
            tallies = kinds[3 * ((usual > 32) + (usual > 128) + (usual > 320)) + (hinted > 0) +
                            (hinted > 4)];
            if (4 * tallies->ones < tallies->all) {
                neighbour = (double)code_rare(c, tallies, hint[j] < 0 ? -1 : 1, vector[j]);
                if (c->decodes) vector[j] = (int32_t)neighbour;
                misses += fabs(neighbour);
                total_size += sizes[j] = 0.7 * fabs(neighbour) + 0.3 * fabs(neighbour);
                continue;
            }
        }
        double activity = memory.activity[j] * (1.0 / ACTIVITY_UNIT) + 0.03;
        for (int a = 0; a < DEPTH; a++) clues[a] = memory.history[DEPTH * j + a] * scales[a];
        clues[DEPTH] = hint[j] * activity;
        clues[DEPTH + 1] = activity;
        clues[DEPTH + 2] = neighbour * neighbour_scale;
        double mean = 0, doubt = 0;
        for (int a = 0; a < CLUES; a++) mean += weights[a] * clues[a];
        mean = clamp(mean, -LARGEST, LARGEST);
        int learns = j < EAGER || j % STRIDE == 0;
        for (int a = 0; learns && a < CLUES; a++) {
            pulls[a] = 0;
            for (int b = 0; b < CLUES; b++) pulls[a] += doubts[a][b] * clues[b];
            doubt += pulls[a] * clues[a];
        }
        doubt = clamp(doubt, 0, 1e30);
        double spread = activity * (seen + 0.05) / foreseen;
        double variance = 0.55 * spread * spread + 0.09 * sqrt(spread) + 0.5 * doubt;

        int64_t whole = code_integer(c, mean, variance, vector[j]);
        if (c->decodes) vector[j] = (int32_t)whole;
        if (tallies) tallies->ones += whole != 0, tallies->all += 1;

        double value = (double)whole, miss = value - mean;
        if (learns) {
            double trust = 1 / (doubt + 1.2 * (spread * spread + 0.06));
            for (int a = 0; a < CLUES; a++) {
                weights[a] = clamp(weights[a] + pulls[a] * trust * miss, -LARGEST, LARGEST);
                for (int b = 0; b < CLUES; b++) doubts[a][b] -= pulls[a] * pulls[b] * trust;
            }
        }
        seen = 0.98 * seen + fabs(miss);
        foreseen = 0.98 * foreseen + activity;
        misses += fabs(miss);
        sizes[j] = 0.7 * fabs(miss) + 0.3 * fabs(value);
        total_size += sizes[j];
        neighbour = value;
    }

    double rate = clamp(1 / (memory.summary[COUNT] + 2.5), 0.15, 1);
    double per_size = rate * ACTIVITY_UNIT / clamp(total_size / length, 0.01, LARGEST);
    for (int64_t j = 0; j < length; j++) {
        double activity = (1 - rate) * memory.activity[j] + per_size * sizes[j];
        memory.activity[j] = (uint16_t)clamp(activity, 0, UINT16_MAX);
        int8_t *past = memory.history + DEPTH * j;
        for (int a = DEPTH - 1; a; a--) past[a] = past[a - 1];
        past[0] = (int8_t)(vector[j] > 127 ? 127 : vector[j] < -127 ? -127 : vector[j]);
        squares += past[0] * past[0];
    }
    memmove(scales + 1, scales, (DEPTH - 1) * sizeof(double));
    scales[0] = 1 / sqrt(squares / length + 0.05);
    memory.summary[GAIN] = misses / length;
    memory.summary[COUNT] += 1;
}

/* When decoding, `header` and `vector` must come in as zeros. `sizes` is room for `length`. */
static void code_message(Interval *c, int64_t *header, const double *variances, int64_t fields,
                         int32_t *vector, int64_t length, const double *hint, Memory memory,
                         double *sizes) {
    open_interval(c);
    for (int64_t k = 0; k < fields; k++) {
        int64_t value = code_integer(c, 0, variances[k], header[k]);
        if (c->decodes) header[k] = value;
    }
    int64_t first = c->decodes ? length : 0;
    while (first < length && !vector[first]) first++;
    if (code_bit(c, 0.9, first < length)) code_vector(c, vector, length, hint, memory, sizes);
    close_interval(c);
}
