import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from detvr_mpi.datasets.partition import parse_split
from tests.support.jobs import run
from tests.support.problems import generate

LABELS = (np.random.RandomState(0).uniform(size=2003) < 0.4).astype(float)


def deal(name, labels=LABELS, clients=10, seed=0):
    return parse_split(name)(labels, clients, np.random.RandomState(seed))


def positive_shares(owners):
    return np.bincount(owners, LABELS) / np.bincount(owners)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["shuffle", "contiguous", "label", "dirichlet:1e-9", "dirichlet:1", "dirichlet:1e9"]
)
@given(labels=st.lists(st.sampled_from([0.0, 1.0]), min_size=1, max_size=40), data=st.data())
def test_every_row_has_a_client_and_every_client_a_row(name, labels, data):
    clients = data.draw(st.integers(1, len(labels)))
    owners = deal(name, np.array(labels), clients, data.draw(st.integers(0, 99)))
    assert len(owners) == len(labels)
    assert set(owners) == set(range(clients))


def test_contiguous_is_array_split():
    owners = deal("contiguous")
    for client, rows in enumerate(np.array_split(np.arange(len(LABELS)), 10)):
        assert list(np.flatnonzero(owners == client)) == list(rows)


def test_shuffle_mixes_sorted_rows_into_even_shards():
    owners = deal("shuffle")
    assert np.ptp(np.bincount(owners)) == 1
    assert set(owners[:100]) == set(range(10))


def test_label_leaves_at_most_one_client_with_both_classes():
    shares = positive_shares(deal("label"))
    assert np.count_nonzero((shares > 0) & (shares < 1)) <= 1


def test_dirichlet_shares_have_the_variance_of_their_concentration():
    for alpha in (0.2, 5):
        splits = [deal(f"dirichlet:{alpha}", np.ones(2000), seed=seed) for seed in range(300)]
        shares = np.array([np.bincount(owners) for owners in splits]) / 2000
        assert shares.var() == pytest.approx(0.1 * 0.9 / (10 * alpha + 1), rel=0.1)


def test_dirichlet_skews_each_label_separately():
    assert np.ptp(positive_shares(deal("dirichlet:0.1"))) > 0.9
    assert np.ptp(positive_shares(deal("dirichlet:1e6"))) < 0.02


def test_dirichlet_skews_the_labels_of_a_regression_by_their_tenths():
    labels = np.random.RandomState(0).permutation(1000) / 1000
    owners = deal("dirichlet:1e-9", labels, clients=2)
    tenths = owners[np.argsort(labels)].reshape(10, 100)
    assert (tenths == tenths[:, :1]).all()
    assert set(owners) == {0, 1}


def test_the_split_has_its_own_seed():
    flags = [*generate().write_file(), "--rounds", 0]
    gamma = run(*flags)["gamma"]
    assert run(*flags, "--seed", 1)["gamma"] == gamma
    assert run(*flags, "--split-seed", 1)["gamma"] != gamma
