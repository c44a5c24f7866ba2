from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from detvr_mpi.compressors.changes import apply_changes, encode_changes


@pytest.mark.parametrize(
    ("features", "index_size"), [(1, 1), (8, 1), (123, 1), (256, 1), (257, 2), (65_537, 4)]
)
def test_any_number_of_changes_arrives_in_the_shortest_layout(features, index_size):
    random = np.random.default_rng(0)
    old, order = random.normal(size=features), random.permutation(features)
    kept = old.copy()
    for changes in range(features + 1) if features < 1000 else (1, 2048, 2049, 64_512, 64_513):
        new = old.copy()
        new[order[:changes]] += 1
        message = encode_changes(new, old)
        places = min(changes * index_size, (features + 7) // 8)
        assert len(message) == min(places + 8 * changes, 8 * features)
        assert np.array_equal(apply_changes(message, old), new)
    assert np.array_equal(old, kept)


def test_changes_that_comparison_would_miss_arrive():
    old = np.zeros(40)
    old[1:3] = np.nan
    new = old.copy()
    new[0], new[1] = -0.0, -np.nan
    message = encode_changes(new, old)
    assert len(message) == 2 * 9
    assert apply_changes(message, old).tobytes() == new.tobytes()


@given(features=st.integers(1, 20) | st.just(300), noise=st.binary(max_size=170))
def test_any_bytes_give_a_vector_or_a_value_error(features, noise):
    with suppress(ValueError):
        assert apply_changes(np.frombuffer(noise, np.uint8), np.ones(features)).shape == (features,)


@pytest.mark.parametrize(
    "message",
    [
        bytes(5),
        bytes([20]) + bytes(8),
        bytes([255, 0, 0]) + bytes(56),
        bytes([7, 0, 128]) + bytes(32),
    ],
    ids=["cut list", "index past the end", "cut bitmap", "bit past the end"],
)
def test_a_malformed_message_is_refused(message):
    with pytest.raises(ValueError, match="no changes to 20 entries"):
        apply_changes(np.frombuffer(message, np.uint8), np.ones(20))
