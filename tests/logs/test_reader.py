"""`load_log`: what it gives, what it refuses, and a file that changes under it."""

import dataclasses
from pathlib import Path

import h5py
import numpy as np
import pytest

from detvr_mpi.errors import InputError
from detvr_mpi.logs import reader
from detvr_mpi.logs.reader import load_log
from tests.support.jobs import DATA, read_runs
from tests.support.made_logs import made_run, write_log

FORMAT_1 = DATA / "format-1.h5"


def test_it_gives_what_h5py_reads():
    log = load_log(FORMAT_1)
    for run, plain in zip(log.runs, read_runs(FORMAT_1), strict=True):
        for field in dataclasses.fields(run):
            if field.name != "name":
                assert np.array_equal(getattr(run, field.name), plain.get(field.name)), field.name
    assert log.attributes["command"] == plain["command"]
    assert "numpy" in log.attributes["versions"]
    assert type(run.clients) is type(log.attributes["rows"]) is int


def test_results_cannot_be_changed():
    run = load_log(FORMAT_1).runs[0]
    with pytest.raises(dataclasses.FrozenInstanceError):
        run.method = "gd"
    with pytest.raises(ValueError, match="read-only"):
        run.objective[0] = 0
    with pytest.raises(TypeError):
        run.config["tau"] = 1


def test_a_run_that_has_just_begun_in_a_file_that_is_held_open():
    path = write_log("log.h5", made_run("lbfgs", [], status="running"))
    with h5py.File(path, "a") as file:
        file["runs/000-lbfgs/checkpoint/x"] = np.ones(3)
        file.flush()
        (run,) = load_log(path).runs
    assert (run.status, len(run.round), run.gamma, run.certificate) == ("running", 0, None, None)


def test_run_1000_comes_after_run_999():
    path = write_log("log.h5", made_run("a"), made_run("b"))
    with h5py.File(path, "a") as file:
        file.move("runs/000-a", "runs/999-a")
        file.move("runs/001-b", "runs/1000-b")
    assert [run.method for run in load_log(path).runs] == ["a", "b"]


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda path: None, "No such file"),
        (Path.mkdir, "not a file"),
        (Path.touch, "not an HDF5 file"),
        (lambda path: path.write_text("1 3:1\n" * 500), "not an HDF5 file"),
        (lambda path: h5py.File(path, "w").close(), "not a log"),
        (lambda path: write_log(path, format_version="1.0"), "not a log"),
        (lambda path: write_log(path, format_version=2), "format 2.*upgrade"),
        (lambda path: path.write_bytes(FORMAT_1.read_bytes()[:3000]), "cut off"),
        (lambda path: write_log(path, made_run(seconds=np.ones(1))), "differ in length"),
        (lambda path: write_log(path, made_run() | {"config": "{"}), "damaged"),
    ],
)
def test_refusals(make, words):
    make(Path("given.h5"))
    with pytest.raises(InputError, match=f"given.h5.*{words}"):
        load_log("given.h5")


@pytest.mark.parametrize("is_torn", [False, True])
def test_a_file_written_over_during_the_reading_is_read_again(monkeypatch, is_torn):
    path = write_log("log.h5", made_run(errors=[1], status="running"))
    newer = write_log("newer.h5", made_run(), made_run())
    read_run = reader._read_run

    def change_and_read(name, group):
        if newer.exists():
            path.write_bytes(newer.read_bytes())
            newer.unlink()
            if is_torn:
                raise KeyError("bad object header")
        return read_run(name, group)

    monkeypatch.setattr(reader, "_read_run", change_and_read)
    assert load_log(path).runs[0].status == "converged"
