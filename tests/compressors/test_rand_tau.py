import math
import os
from unittest import mock

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.stats import chisquare

from detvr_mpi._utils.rng import Stream, child, client_uniforms, uniform
from detvr_mpi.compressors.rand_tau import RandTau
from detvr_mpi.linalg.matrix import Matrix


def sketched(compressor, vectors, round_number=1):
    """What the receiver makes of each client's message."""
    return compressor.decode(compressor.encode(vectors, round_number), round_number)


@pytest.mark.parametrize(("features", "tau"), [(1, 1), (2, 1), (5, 1), (5, 2), (6, 4), (4, 4)])
def test_mean_and_variance_matrix_over_every_sketch(kernel, features, tau):
    random = np.random.RandomState(0)
    half = random.normal(size=(features, features))
    weight = half @ half.T
    compressor = RandTau(features, tau, seed=0)
    diagonals = np.unique(sketched(compressor, np.ones((2000, features))), axis=0)
    assert len(diagonals) == math.comb(features, tau)

    errors = [np.diag(diagonal - 1) for diagonal in diagonals]
    assert_allclose(np.mean(errors, axis=0), 0, atol=1e-14)
    variance = np.mean([error @ weight @ error for error in errors], axis=0)
    assert_allclose(compressor.variance(Matrix(weight, features)).dense(), variance, atol=1e-12)


def test_sketches_are_uniform_and_independent_between_clients_and_rounds(kernel):
    compressor = RandTau(5, 2, seed=3)
    vectors = np.ones((100, 5))
    subsets = np.array([sketched(compressor, vectors, k) for k in range(200)]) @ 2 ** np.arange(5)
    for pairs in (subsets.reshape(-1, 2), subsets.T.reshape(-1, 2)):
        _, counts = np.unique(pairs, axis=0, return_counts=True)
        assert len(counts) == 10 * 10
        assert chisquare(counts).pvalue > 1e-3


@pytest.mark.parametrize(
    ("features", "index_type", "size"),
    [(123, "u1", 54), (256, "u1", 54), (257, "u2", 60), (65_536, "u2", 60), (65_537, "u4", 72)],
)
def test_a_message_is_narrow_indices_then_values(kernel, features, index_type, size):
    vector = np.random.RandomState(0).normal(size=features)
    compressor = RandTau(features, 6, seed=0)
    (message,) = compressor.encode(vector[None], 1)
    assert len(message) == compressor.message_size == size
    indices, values = message[:-48].view(index_type), np.frombuffer(message[-48:].tobytes())
    assert len(set(indices)) == 6
    assert values.tolist() == (features / 6 * vector[indices]).tolist()


@given(
    features=st.integers(1, 300) | st.just(70_000),
    tau=st.integers(1, 300),
    seed=st.integers(0, 2**64 - 1),
    round_number=st.integers(0, 2**40),
    first_client=st.integers(0, 10**6),
)
def test_both_kernels_send_and_read_the_same_bytes(
    compiled, features, tau, seed, round_number, first_client
):
    vectors = np.random.RandomState(0).normal(size=(3, features))
    results = set()
    for name in ("compiled", "numpy"):
        with mock.patch.dict(os.environ, DETVR_KERNEL=name):
            compressor = RandTau(features, min(tau, features), seed, first_client)
        messages = compressor.encode(vectors, round_number)
        parts = (
            messages,
            compressor.mean(messages, round_number),
            sketched(compressor, vectors, round_number),
        )
        results.add(b"".join(part.tobytes() for part in parts))
    assert len(results) == 1


def test_a_clients_draws_do_not_depend_on_its_place_in_a_block(kernel):
    vectors = np.random.RandomState(0).normal(size=(7, 20))
    whole = RandTau(20, 3, seed=5).encode(vectors, 9)
    assert RandTau(20, 3, seed=5, first_client=4).encode(vectors[4:], 9).tobytes() == (
        whole[4:].tobytes()
    )
    assert RandTau(20, 3, seed=6).encode(vectors, 9).tobytes() != whole.tobytes()


def test_a_message_with_an_index_past_the_end_is_refused(kernel):
    compressor = RandTau(10, 2, seed=0)
    messages = compressor.encode(np.ones((1, 10)), 1)
    messages[0, 1] = 10
    with pytest.raises(IndexError):
        compressor.mean(messages, 1)


def test_keys_are_the_published_splitmix64_sequence():
    expected = [0xE220A8397B1DCDAF, 0x6E789E6AA1B965F4, 0x06C45D188009454F]
    assert [child(0, number) for number in range(3)] == expected
    assert child(np.zeros(1, np.uint64), np.arange(3, dtype=np.uint64)).tolist() == expected


def test_the_coin_is_uniform_and_apart_from_the_other_streams():
    draws = [
        [uniform(0, stream, k) for k in range(10_000)]
        for stream in (Stream.COIN, Stream.SAMPLED_ITERATE)
    ]
    counts, _, _ = np.histogram2d(*draws, bins=10, range=[(0, 1), (0, 1)])
    assert chisquare(counts.ravel()).pvalue > 1e-3


def test_client_draws_are_uniform_and_independent_of_their_neighbours():
    draws = np.array([client_uniforms(0, Stream.ROUNDING, k, 0, (30, 30)) for k in range(30)])
    for axis in range(3):
        pairs = np.moveaxis(draws, axis, -1).reshape(-1, 2)
        counts, _, _ = np.histogram2d(*pairs.T, bins=10, range=[(0, 1), (0, 1)])
        assert chisquare(counts.ravel()).pvalue > 1e-3
