"""The entropy coder: it foresees each entry of a vector, so that only the surprise costs bits.

An entry's mean is a linear function of seven clues: the same entry in the sender's last four
vectors, a hint that both ends know, the entry's usual size, and the entry before it. The weights
are learnt along the vector by recursive least squares, at both ends alike, so they never travel.
In a long vector, most entries that have lately been 0 stay so, and simple counts serve for those.

This is the reference. coder.h is its fast twin and makes the same bytes, so any change to the order
of the arithmetic must be made in both.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from detvr_mpi._utils.arrays import Bytes, Floats, Indices, Ints
from detvr_mpi.coding.arithmetic import LARGEST, Interval, Tally, clamp

_DEPTH = 4
_CLUES = _DEPTH + 3
_ACTIVITY_UNIT = 512
# The weights learn from each of the first entries, and then from one in every few.
_EAGER = 1024
_STRIDE = 16


@dataclass(frozen=True)
class Memory:
    """What both ends keep of the vectors so far, with a row for each sender."""

    #: How large each entry's surprises have been, relative to the others.
    activity: NDArray[np.uint16]
    #: Each entry's last values, newest first.
    history: NDArray[np.int8]
    #: The weights, a scale for each past vector, the last mean surprise and the count of vectors.
    summary: Floats

    @staticmethod
    def blank(senders: int, length: int) -> "Memory":
        return Memory(
            np.full((senders, length), _ACTIVITY_UNIT, np.uint16),
            np.zeros((senders, length * _DEPTH), np.int8),
            np.tile([0.0] * (_CLUES + _DEPTH) + [1.5, 0.0], (senders, 1)),
        )


def code(
    buffer: Bytes,
    decodes: bool,
    headers: Ints,
    vectors: Indices,
    variances: Floats,
    hint: Floats,
    memory: Memory,
) -> int:
    """Encode a message for each sender into the buffer, or decode them into arrays of zeros.

    A message is a header, whose fields have these variances, and a vector. Returns the length of
    them all, which is more than the buffer's if that is too short.
    """
    place = 0
    for sender, (header, vector) in enumerate(zip(headers, vectors, strict=True)):
        interval = Interval(buffer.data, place, decodes)
        fields = zip(variances.tolist(), header.tolist(), strict=True)
        header[:] = [interval.integer(0.0, variance, value) for variance, value in fields]
        if interval.bit(0.9, bool(vector.any())):
            misses = _code_vector(interval, vector, hint, memory, sender)
            _remember(vector, misses, memory, sender)
        interval.close()
        place = interval.place
    return place


def _code_vector(
    interval: Interval, vector: Indices, hint: Floats, memory: Memory, sender: int
) -> Floats:
    """Returns how far each entry was from its mean."""
    summary = memory.summary[sender]
    weights, gain = 0.65 * summary[:_CLUES], float(summary[-2])
    doubts = 0.25 * (gain * gain + 0.1) * np.eye(_CLUES)
    activities = memory.activity[sender] / _ACTIVITY_UNIT + 0.03
    pasts = memory.history[sender].reshape(-1, _DEPTH) * summary[_CLUES:-2]
    all_clues = np.column_stack([pasts, hint * activities, activities, np.zeros(len(hint))])
    seen, foreseen, neighbour_scale, value = 6 * gain, 6.0, 1 / (gain + 0.3), 0
    misses = np.empty(len(vector))
    tallies = _tallies(hint, memory, sender)
    for place, (clues, activity) in enumerate(zip(all_clues, activities.tolist(), strict=True)):
        own = tallies[place]
        if own and 4 * own[0].ones < own[0].all:
            value = interval.rare(own, -1 if hint[place] < 0 else 1, int(vector[place]))
            vector[place] = misses[place] = value
            continue
        clues[-1] = value * neighbour_scale
        mean, doubt = clamp(_total(weights * clues), -LARGEST, LARGEST), 0.0
        if learns := place < _EAGER or place % _STRIDE == 0:
            pulls = (doubts * clues).cumsum(axis=1)[:, -1]
            doubt = clamp(_total(pulls * clues), 0, 1e30)
        spread = activity * (seen + 0.05) / foreseen
        variance = 0.55 * spread * spread + 0.09 * math.sqrt(spread) + 0.5 * doubt

        vector[place] = value = interval.integer(mean, variance, int(vector[place]))

        if own:
            own[0].count(value != 0)
        misses[place] = miss = value - mean
        if learns:
            trust = 1 / (doubt + 1.2 * (spread * spread + 0.06))
            weights = np.fmin(np.fmax(weights + pulls * trust * miss, -LARGEST), LARGEST)
            doubts -= pulls[:, None] * pulls * trust
        seen = 0.98 * seen + abs(miss)
        foreseen = 0.98 * foreseen + activity
    summary[:_CLUES] = weights
    return np.abs(misses)


def _tallies(hint: Floats, memory: Memory, sender: int) -> list[list[Tally]]:
    """For each entry of a long vector that has lately been 0, the tallies of those like it."""
    kinds = [[Tally(), Tally(), Tally()] for _ in range(4 * 3)]
    usual = np.searchsorted([32, 128, 320], memory.activity[sender])
    hinted = np.searchsorted([0, 4], np.abs(hint))
    is_quiet = ~memory.history[sender].reshape(-1, _DEPTH).any(axis=1) & (len(hint) > _EAGER)
    pairs = zip((3 * usual + hinted).tolist(), is_quiet.tolist(), strict=True)
    return [kinds[kind] if quiet else [] for kind, quiet in pairs]


def _remember(vector: Indices, misses: Floats, memory: Memory, sender: int) -> None:
    summary, length = memory.summary[sender], len(vector)
    sizes = 0.7 * misses + 0.3 * np.abs(vector)
    rate = clamp(1 / (summary[-1] + 2.5), 0.15, 1)
    per_size = rate * _ACTIVITY_UNIT / clamp(_total(sizes) / length, 0.01, LARGEST)
    activity = (1 - rate) * memory.activity[sender] + per_size * sizes
    memory.activity[sender] = activity.clip(0, 2**16 - 1)
    history, newest = memory.history[sender].reshape(-1, _DEPTH), vector.clip(-127, 127)
    history[:] = np.column_stack([newest, history[:, :-1]])
    scale = 1 / math.sqrt(int(np.sum(newest**2, dtype=np.int64)) / length + 0.05)
    summary[_CLUES:] = scale, *summary[_CLUES:-3], _total(misses) / length, summary[-1] + 1


def _total(terms: Floats) -> float:
    """Added strictly from left to right, as `sum` need not."""
    return float(terms.cumsum()[-1])
