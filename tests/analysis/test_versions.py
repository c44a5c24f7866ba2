"""Runs are each other's seeds only if the files and parts that they name held the same."""

import json
from itertools import count
from pathlib import Path

import h5py
import numpy as np
import pytest

from detvr_mpi import fit
from tests.support.jobs import PROGRAMS, detvr
from tests.support.problems import generate
from tests.support.programs.own import Squares

pytestmark = pytest.mark.slow

SOUND = (PROGRAMS / "own.py").read_text()


@pytest.fixture
def job():
    """Runs a job with the next seed, in a log of its own."""
    flags, seeds = [*generate().write_file(), "--clients", 2, "--rounds", 3], count()
    Path("my.py").write_text(SOUND)

    def job(*more):
        seed = next(seeds)
        outcome = detvr("run", *flags, *more, "--seed", seed, "--out", f"{seed}.h5")
        assert outcome.status == 0, outcome.err

    return job


def logs():
    return sorted(Path().glob("*.h5"))


def rows():
    """Each row's seeds, and what its label names."""
    found = json.loads(detvr("summary", *logs(), "--format", "json").out)
    assert len({row["label"] for row in found}) == len(found)
    return [(row["seeds"], [w.partition("=")[0] for w in row["label"].split()]) for row in found]


def as_released():
    for path in logs():
        with h5py.File(path, "r+") as file:
            file.attrs.pop("parts_digests", None)


@pytest.mark.parametrize("is_released", [False, True])
@pytest.mark.parametrize(
    ("setting", "name", "method"),
    [
        ("method", "Descent", "Descent"),
        ("objective", "Squares", "det-marina"),
        ("compressor", "Sample", "det-marina"),
    ],
)
def test_versions_of_a_file_are_no_seeds(job, setting, name, method, is_released):
    named = f"--{setting}", f"my.py:{name}"
    job(*named)
    if is_released:
        as_released()
    job(*named)
    Path("my.py").write_text(SOUND + "# Another version.")
    job(*named)
    label = [method, f"{setting}_checksum"]
    assert rows() == [(2, label), (1, label)]
    assert detvr("plot", *logs(), "--out", "a.svg").status == 0
    assert Path("a.svg").read_text().count(f"{setting} checksum = ") == 2


def test_an_edit_parts_only_the_runs_that_use_the_file(job):
    Path("other.py").write_text(SOUND + "# Another file.")
    job("--method", "my.py:Descent,gd,other.py:Roving")
    Path("my.py").write_text(SOUND + "# Another version.")
    job("--method", "my.py:Descent,gd,other.py:Roving")
    edited = (1, ["Descent", "method_checksum"])
    assert rows() == [edited, (2, ["gd"]), (2, ["Roving"]), edited]


def test_another_version_is_named_though_a_setting_differs_too(job):
    job("--method", "my.py:Descent")
    Path("my.py").write_text(SOUND + "# Another version.")
    job("--method", "my.py:Descent", "--lam", 1)
    assert rows() == [(1, ["Descent", "lam", "method_checksum"])] * 2


def test_parts_that_hold_other_data_are_no_seeds(job):
    for seed, pull in enumerate([1, 1, 2]):
        objective = Squares()
        objective.pull = np.full(7, pull)
        fit("rows.svm", clients=2, objective=objective, rounds=3, seed=seed, out=f"{seed}.h5")
    label = ["det-marina", "objective_checksum"]
    assert rows() == [(2, label), (1, label)]


@pytest.mark.parametrize("flag", ["--x0=numbers.npy", "--shape=file:numbers.npy"])
def test_other_numbers_under_one_name_are_no_seeds(job, flag):
    for number in (1, 1, 2):
        np.save("numbers.npy", np.arange(7.0) + number)
        job(flag)
    label = ["det-marina", "numbers_checksum"]
    assert rows() == [(2, label), (1, label)]


def test_accuracies_on_other_test_rows_are_not_averaged(job):
    for seed in (1, 1, 2):
        generate(seed=seed).write_file("test.svm")
        job("--test", "test.svm")
    label = ["det-marina", "test_checksum"]
    assert rows() == [(2, label), (1, label)]
