"""Files that count their features from 1, among files or for a model that count from 0."""

import json
import pickle
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import pytest

from detvr_mpi.datasets.libsvm import text
from detvr_mpi.errors import InputError
from detvr_mpi.model import Model
from tests.support.jobs import assert_same_run, detvr, run
from tests.support.loads import Load

FEW = ["--clients", 2, "--rounds", 3]


def rows(count, rates, base=0, seed=0, label=None):
    """Each row has feature j with the probability `rates[j]`."""
    rng = np.random.default_rng(seed)
    lines = []
    for _ in range(count):
        chosen = np.flatnonzero(rng.random(len(rates)) < rates)
        pairs = "".join(f" {j + base}:{rng.normal():.3f}" for j in chosen)
        lines.append(f"{rng.choice([-1, 1]) if label is None else label}{pairs}\n")
    return "".join(lines)


def sites(*texts):
    Path("sites").mkdir(exist_ok=True)
    for number, content in enumerate(texts):
        Path(f"sites/s{number}").write_text(content)
    return "sites"


@pytest.mark.parametrize(
    ("count", "rates", "bases", "named"),
    [
        (200, [0.3, 0.3, 0.3], [0, 0, 1, 0], "200 rows of sites/s2 has"),
        (200, [0.3, 0.3, 0.0], [1, 0], "200 rows of sites/s0 has"),
        (60, [0.5, 0.5, 0.5], [1] * 30 + [0], "of the 60 rows of sites/s30 do"),
        (4, [1, 1], [0, 1] * 10, "40 rows of sites/s1, sites/s3, "),
        (5, [1, 1], [1, 0], "5 rows of sites/s0 has"),
    ],
)
def test_shards_of_two_bases_are_refused_until_the_base_is_given(count, rates, bases, named):
    folder = sites(*(rows(count, rates, base, seed) for seed, base in enumerate(bases)))
    with pytest.raises(InputError, match=f"{named}.* --index-base 0"):
        Load(shards=folder)
    assert Load(shards=folder, index_base=0).notes == []


def test_a_few_rows_are_enough_if_half_of_them_show_both_traces():
    folder = sites("3 0:4\n7 1:1\n3 0:2\n7 1:5\n", "3 1:1\n7 2:3\n3 1:2\n7 2:2\n")
    with pytest.raises(InputError, match=r"of sites/s1 has .* highest indices are 2 and 1"):
        Load(shards=folder)


def test_the_last_index_need_not_give_a_shard_away():
    folder = sites(rows(100, [0.4, 0.5]) + "1 900:1\n", rows(100, [0.4, 0.5], base=1))
    with pytest.raises(InputError, match="of sites/s1 has"):
        Load(shards=folder)


def test_sparse_sites_that_lack_the_index_by_chance_are_only_noted():
    noted = 0
    for seed in range(40):
        texts = [rows(count, [0.03] * 6, seed=[seed, count]) for count in (8, 15, 30, 60, 200)]
        (note,) = Load(shards=sites(*texts)).notes
        lacking = [
            f"sites/s{n}" for n, each in enumerate(texts) if " 0:" not in each and ":" in each
        ]
        assert (f"also in {', '.join(lacking)}, where no row" in note) == bool(lacking)
        noted += bool(lacking)
    assert noted > 30


def test_a_site_may_have_only_the_class_that_lacks_the_first_feature():
    folder = sites(rows(300, [0.6, 0.5], label=-1), rows(300, [0, 0.5], label=1))
    assert "also in sites/s1" in Load(shards=folder).notes[0]


def test_among_sites_that_differ_anyway_only_one_that_is_shifted_is_refused():
    texts = [rows(300, [rate, 0.5, 0.5], seed=seed) for seed, rate in enumerate([0.9, 0.2, 0])]
    assert "also in sites/s2" in Load(shards=sites(*texts)).notes[0]
    with pytest.raises(InputError, match="of sites/s2 has"):
        Load(shards=sites(*texts[:2], rows(300, [0.5] * 3, base=1)))


@pytest.mark.mpi
def test_ranks_count_as_one_process_does():
    flags = ["--shards", sites(*(rows(90, [0.4] * 3, seed=seed) for seed in range(3)))]
    assert_same_run(run(*flags, "--rounds", 3, ranks=3), run(*flags, "--rounds", 3))


def test_a_log_that_was_begun_unchecked_resumes_as_it_was_read():
    folder = sites(rows(90, [0.5] * 3), rows(90, [0.5] * 3, base=1))
    detvr("run", "--shards", folder, "--index-base", 0, "--rounds", 2, "--out", "fit.h5")
    with h5py.File("fit.h5", "r+") as file:
        study = json.loads(file.attrs["study"])
        study["problem"]["index_base"] = None
        file.attrs["study"] = json.dumps(study)
    assert detvr("run", "--resume", "fit.h5", "--rounds", 4).status == 0


def test_split_says_how_to_run_shards_of_which_some_lack_the_index():
    Path("rows").write_text(rows(100, [1, 1]) + rows(100, [0, 1]))
    outcome = detvr(
        "split", "--data", "rows", "--clients", 2, "--split", "contiguous", "--out", "s"
    )
    assert run(*outcome.out.partition("detvr run")[2].split(), "--rounds", 3)["features"] == 2


def test_a_test_file_that_counts_from_one_is_refused_before_training():
    Path("train").write_text(rows(200, [0.4] * 3))
    Path("test").write_text(rows(80, [0.4] * 3, base=1))
    flags = ["--data", "train", "--test", "test", *FEW]
    outcome = detvr("run", *flags)
    assert outcome.error().startswith("test seems to count its features from 1")
    assert "round" not in outcome.out
    assert "test_loss" in run(*flags, "--index-base", 0)
    Path("test").write_text("1 1:1\n")
    assert detvr("run", *flags).err.count("test has no index of 0, but is read as zero-based") == 1


@pytest.fixture
def model():
    """Its training data has the index 0 in the positive class alone."""
    Path("train").write_text(rows(100, [0.8, 0.5], label=1) + rows(100, [0, 0.5], label=0))
    return Model.from_iterate(np.array([1.0, 10]), "logistic", Load(data="train").conventions)


@pytest.mark.parametrize("label", ["", 0, 1, 99])
def test_a_model_refuses_a_shifted_file_until_it_is_told_the_base(model, monkeypatch, label):
    monkeypatch.setattr(text, "PASSAGE_LENGTH", 100)
    Path("new").write_text(f"{label} 1:2 2:3\n" * 50)
    with pytest.raises(InputError, match="new seems to count its features from 1"):
        pickle.loads(pickle.dumps(model)).scores("new")
    assert model.scores("new", index_base=1).tolist() == [32] * 50
    assert model.scores("new", index_base=0, note=print).tolist() == [20] * 50


def test_a_model_only_warns_where_chance_explains_the_file_or_it_has_no_counts(model):
    Path("new").write_text(rows(200, [0, 0.5], label=0))
    with pytest.warns(UserWarning, match="new has no index of 0"):
        assert model.evaluate("new").rows == 200
    earlier = replace(model, conventions=replace(model.conventions, index_counts=None))
    with pytest.warns(UserWarning, match="new has no index of 0"):
        earlier.scores("new")


@pytest.mark.parametrize(("trained", "given"), [(0, 1), (1, 0)])
def test_predict_is_told_the_base_of_its_file(trained, given):
    Path("train").write_text(rows(200, [0.5] * 3, trained))
    assert detvr("run", "--data", "train", *FEW, "--out", "fit.h5").status == 0
    Path("new").write_text(rows(200, [0.5] * 3, given))
    assert f"predict with --index-base {given}" in detvr("predict", "fit.h5", "new").error()
    for flags in ([], ["--evaluate"]):
        told = detvr("predict", "fit.h5", "new", "--index-base", given, *flags)
        assert told == detvr("predict", "fit.h5", "train", *flags)
