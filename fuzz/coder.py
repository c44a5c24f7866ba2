"""The entropy coder of the adaptive method, whose two ends learn from each message."""

import os
from random import Random
from unittest.mock import patch

import numpy as np

from detvr_mpi import kernels
from detvr_mpi._utils.arrays import Bytes, Indices
from detvr_mpi.coding.arithmetic import LARGEST
from detvr_mpi.coding.channel import Channel
from detvr_mpi.errors import JobError
from fuzz.messages import damaged

# The Python twin is slow, so only the compiled coder gets the long vectors.
SHORT = [1, 2, 3, 7, 20]
LONG = [123, 1100]


def integers(random: Random, *shape: int) -> Indices:
    draws = np.random.default_rng(random.getrandbits(32))
    values = draws.standard_cauchy(shape) * random.choice([0, 0.3, 1, 20, 1e5, LARGEST])
    values *= draws.random(shape) < random.choice([0.05, 0.5, 1])
    return values.clip(-LARGEST, LARGEST).astype(np.int32)


def outcome(channel: Channel, buffer: Bytes, hint: Indices | None) -> list[bytes] | None:
    """The headers and the vectors, or None for a refusal."""
    try:
        headers, vectors = channel.decode(buffer, hint)
    except JobError:
        return None
    assert max(np.abs(headers).max(), np.abs(vectors).max()) <= LARGEST
    return [headers.tobytes(), vectors.tobytes()]


def coder(random: Random) -> bool:
    """Sound messages must come through exactly, and both twins must read damaged ones alike."""
    senders, length = random.randint(1, 3), random.choice(SHORT + LONG)
    spreads = tuple(random.choices([0.1, 1.5, 8.0], k=random.randint(1, 4)))
    sender, *receivers = [Channel(senders, length, spreads) for _ in range(2)]
    if length in SHORT:
        with patch.dict(os.environ, {kernels.VARIABLE: "numpy"}):
            receivers.append(Channel(senders, length, spreads))
    sound_rounds = random.randrange(5)
    for round_number in range(sound_rounds + random.randint(1, 3)):
        headers = integers(random, senders, len(spreads)).astype(np.int64)
        vectors = integers(random, senders, length)
        hint = random.choice([None, vectors[0], integers(random, length)])
        buffer = sender.encode(headers, vectors, hint)
        if round_number >= sound_rounds:
            buffer = damaged(random, buffer)
        first, *others = [outcome(receiver, buffer, hint) for receiver in receivers]
        assert all(other == first for other in others), "the twins differ"
        if round_number < sound_rounds:
            assert first == [headers.tobytes(), vectors.tobytes()], "a sound message is misread"
        if first is None:
            return False
    return True
