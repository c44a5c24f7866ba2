"""The formats of values, without sampling: every draw is tried, or the extreme ones."""

from itertools import combinations

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_allclose

from detvr_mpi.compressors.packing import pack, unpack
from detvr_mpi.compressors.values import choose_format

FLOAT32_MAX = float(np.finfo(np.float32).max)
LARGEST = {"float32": FLOAT32_MAX, "natural": 2.0**127, "bits:2": 1.7e308, "bits:16": 1.7e308}


def received(name, values, uniforms):
    """What becomes of the rows of `values`, or of one row under each of the `uniforms`."""
    values, uniforms = np.broadcast_arrays(np.atleast_2d(values), np.reshape(uniforms, (-1, 1)))
    form = choose_format(name)
    return form.decode(form.encode(values, lambda: uniforms), values.shape[1])


def variances(name, values):
    """Each entry's variance, from the two numbers that it can become."""
    above, below = received(name, values, 0), received(name, values, 1 - 2**-53)
    return (above - values) * (values - below)


@given(bits=st.integers(1, 16), codes=arrays(np.uint16, st.tuples(st.just(2), st.integers(1, 40))))
def test_codes_are_packed_end_to_end(bits, codes):
    codes = codes & (2**bits - 1)
    packed = pack(codes, bits)
    number = sum(int(code) << (bits * place) for place, code in enumerate(codes[1]))
    assert packed[1].tobytes() == number.to_bytes((codes.shape[1] * bits + 7) // 8, "little")
    assert np.array_equal(unpack(packed, codes.shape[1], bits), codes)


@pytest.mark.parametrize("name", LARGEST)
@pytest.mark.parametrize("largest", [np.inf, 3.3, 1e-37, 1e-44, 1e-200, 1e-310])
def test_the_mean_over_all_draws_is_the_value(name, largest):
    largest = min(largest, LARGEST[name])
    values = largest * np.append(np.random.RandomState(0).uniform(-1, 1, 20) ** 5, 1)
    outcomes = received(name, values, (np.arange(1024) + 0.5) / 1024)
    below, above = received(name, np.abs(values), [1 - 2**-53, 0])
    grain = (above - below) / 1024
    bias = np.abs((outcomes / 1024 - values / 1024).sum(axis=0))
    assert (bias <= grain + 1e-15 * np.abs(values).max() + 1e-320).all()


@pytest.mark.parametrize("name", LARGEST)
def test_a_value_too_large_is_never_clipped(name):
    beyond = 2.0**128 if LARGEST[name] < 1e39 else np.finfo(float).max
    assert not np.isfinite(received(name, [beyond, -beyond], [0, 0.5, 0.99])).any()


@pytest.mark.parametrize("name", LARGEST)
def test_zeros_stay_zero(name):
    assert not received(name, [0, -0.0, 3.3], [0, 0.5, 1 - 2**-53])[:, :2].any()


def test_layouts():
    def message(name, *values):
        return choose_format(name).encode(np.array([values]), lambda: 0.5).tobytes()

    assert message("float32", 1.5, -2.0) == np.array([1.5, -2], "f4").tobytes()
    assert message("natural", 1.0, -2.0) == (127 | (256 + 128) << 9).to_bytes(3, "little")
    scale = (1024 << 5 | 16).to_bytes(2, "little")  # 2^(1024 − 1023) · (1 + 16/32) = 3
    assert message("bits:3", 3.0, -1.0) == scale + bytes([6 | 2 << 3])


@pytest.mark.parametrize("name", ["float32", "natural"])
def test_the_bound_for_floating_values_is_reached(name):
    values = np.linspace(1, 2, 3001)[None] + 2.0**-24
    worst = (variances(name, values) / values**2).max()
    (bound,) = choose_format(name).variance(np.ones(1), 1)
    assert 0.999 * bound < worst <= bound


def hard_vectors(features, bits):
    """One entry sets the scale, just past a step of it, and the others lie in the lowest gap."""
    rest = np.linspace(0, 1, 101) / (2 ** (bits - 1) - 1)
    spikes = np.where(np.eye(features, dtype=bool), 1 + 1e-9, rest[:, None, None])
    others = np.random.RandomState(0).normal(size=(200, features)) ** 3
    return np.vstack([spikes.reshape(-1, features), others])


def worst_share_of_the_bound(bits, weights, count):
    name, vectors = f"bits:{bits}", hard_vectors(len(weights), bits)
    bound = choose_format(name).variance(weights, count)
    subsets = [list(subset) for subset in combinations(range(len(weights)), count)]
    actual = sum(variances(name, vectors[:, kept]) @ weights[kept] for kept in subsets)
    allowed = sum(vectors[:, kept] ** 2 @ bound[kept] for kept in subsets)
    return (actual / (allowed + 1e-300)).max()


@given(
    bits=st.integers(2, 16),
    weights=st.lists(st.just(0.0) | st.floats(1e-3, 1e3), min_size=1, max_size=5),
    count=st.integers(1, 5),
)
def test_the_bound_for_levels_holds_over_every_sketch(bits, weights, count):
    assert worst_share_of_the_bound(bits, np.array(weights), min(count, len(weights))) <= 1 + 1e-9


@pytest.mark.parametrize("bits", [2, 4, 9, 16])
@pytest.mark.parametrize(
    "weights", [np.ones(30), np.geomspace(1, 10, 30)], ids=["equal", "unequal"]
)
def test_the_bound_for_levels_is_nearly_reached(bits, weights):
    assert 0.9 < worst_share_of_the_bound(bits, weights, len(weights)) <= 1


def test_the_bound_for_levels_scales_with_the_weights():
    weights, levels = np.array([1.0, 5.0, 0.2, 3.0]), choose_format("bits:3")
    assert_allclose(levels.variance(1e-9 * weights, 2), 1e-9 * levels.variance(weights, 2))
