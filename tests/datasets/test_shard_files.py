"""`detvr split`: shard files that run as the dealt file does, written whole or not at all."""

import errno
import gzip
import os
import resource
import shlex
from pathlib import Path

import pytest

from detvr_mpi.datasets import shard_files
from detvr_mpi.datasets.libsvm import text
from tests.support.jobs import detvr, run
from tests.support.problems import generate

QUICK = ["--rounds", 10, "--tau", 2]


def split(*flags, clients=4, out="shards"):
    return detvr("split", "--data", "rows.svm", "--clients", clients, "--out", out, *flags)


def listing(folder="."):
    return sorted(str(path) for path in Path(folder).rglob("*"))


@pytest.fixture(autouse=True)
def _rows(_own_folder):
    generate().write_file()


@pytest.mark.parametrize("name", ["shuffle", "contiguous", "label", "dirichlet:0.3"])
def test_the_shards_give_the_same_bits_as_the_dealt_file(monkeypatch, name):
    flags = ["--split", name, "--split-seed", 5]
    dealt = run("--data", "rows.svm", "--clients", 12, *flags, *QUICK)
    monkeypatch.setattr(text, "PASSAGE_LENGTH", 300)
    monkeypatch.setattr(shard_files, "BACKLOG", 1000)
    assert split(*flags, clients=12).status == 0
    sharded = run("--shards", "shards", *QUICK)
    for series in ("x", "objective", "bytes_up"):
        assert sharded[series].tobytes() == dealt[series].tobytes()


def test_lines_keep_their_spelling_whatever_the_encoding():
    lines = ["4.000000 2:.5 1:1e0 # née", "2.000000", "4.000000\tqid:1 3:1"]
    content = f"# head\r\n{lines[0]}\r\n\r\n{lines[1]}\r\n{lines[2]}"
    Path("rows.svm").write_bytes(gzip.compress(content.encode("utf-16")))
    outcome = split("--split", "contiguous", clients=2)
    assert "3 rows, 3 features, label 4.000000 against 2.000000" in outcome.out
    assert listing("shards") == ["shards/client1.svm", "shards/client2.svm"]
    assert Path("shards/client1.svm").read_bytes() == f"{lines[0]}\n{lines[1]}\n".encode()
    assert Path("shards/client2.svm").read_bytes() == f"{lines[2]}\n".encode()


@pytest.mark.parametrize("flags", [["--positive-label", -2], ["--loss", "least-squares"]])
def test_the_suggested_command_repeats_the_dealt_run_of_many_labels(flags):
    Path("rows.svm").write_text("".join(f"{row % 13 - 2} {row % 3}:{row}\n" for row in range(40)))
    assert "--positive-label" in split().error()
    dealing = [*flags, "--split", "dirichlet:1"]
    suggested = shlex.split(split(*dealing, out="it's here").out.partition("detvr run")[2])
    dealt = run("--data", "rows.svm", "--clients", 4, *dealing, *QUICK)
    assert run(*suggested, *QUICK)["x"].tobytes() == dealt["x"].tobytes()


def test_there_can_be_more_clients_than_open_files():
    Path("rows.svm").write_text("1 1:1\n-1 2:1\n" * 400)
    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (200, limits[1]))
    try:
        assert split(clients=400).status == 0
        assert run("--shards", "shards", "--rounds", 0)["clients"] == 400
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, limits)


def test_an_empty_folder_is_filled_in_place_and_a_new_one_has_the_usual_permissions():
    Path("empty").mkdir()
    before = Path("empty").stat()
    assert split(out="empty").status == split(out="deep/new").status == 0
    assert len(listing("empty")) == len(listing("deep/new")) == 4
    assert Path("empty").stat().st_ino == before.st_ino
    assert Path("deep/new").stat().st_mode == before.st_mode


@pytest.mark.parametrize("out", ["shards", "rows.svm", "."])
def test_nothing_is_replaced(out):
    split()
    before = {path: path.read_bytes() for path in Path().rglob("*.svm")}
    assert "already in use" in split("--split-seed", 1, out=out).error()
    assert {path: path.read_bytes() for path in Path().rglob("*.svm")} == before


@pytest.mark.parametrize("is_there", [False, True])
def test_a_file_that_appears_meanwhile_is_not_replaced(monkeypatch, is_there):
    def intrude(*_):
        Path("shards").mkdir(exist_ok=True)
        Path("shards/client1.svm").write_text("mine")

    if is_there:
        Path("shards").mkdir()
    monkeypatch.setattr(shard_files, "_append", intrude)
    assert "not empty" in split().error()
    assert listing() == ["rows.svm", "shards", "shards/client1.svm"]
    assert Path("shards/client1.svm").read_text() == "mine"


def test_a_fault_in_the_last_line_leaves_nothing(monkeypatch):
    monkeypatch.setattr(text, "PASSAGE_LENGTH", 300)
    monkeypatch.setattr(shard_files, "BACKLOG", 300)
    with Path("rows.svm").open("a") as file:
        file.write("1 2:nan\n")
    assert split().error().startswith("rows.svm, line 61:")
    assert listing() == ["rows.svm"]


@pytest.mark.parametrize(
    ("failure", "status"),
    [(OSError(errno.ENOSPC, os.strerror(errno.ENOSPC)), 2), (KeyboardInterrupt(), 130)],
)
def test_a_full_disk_or_an_interrupt_leaves_nothing(monkeypatch, failure, status):
    append = shard_files._append

    def append_and_fail(*arguments):
        append(*arguments)
        raise failure

    monkeypatch.setattr(shard_files, "_append", append_and_fail)
    assert split().status == status
    assert listing() == ["rows.svm"]


@pytest.mark.parametrize(
    ("how", "cause"),
    [
        ({"clients": 61}, "60 rows, fewer than the 61 clients"),
        ({"clients": 0}, "at least 1"),
        ({"clients": "1e12"}, "the limit is 100,000"),
        ({"out": "rows.svm/shards"}, "cannot write shards to rows.svm/shards"),
    ],
)
def test_what_cannot_be_split_is_refused(how, cause):
    assert cause in split(**how).error()
    assert listing() == ["rows.svm"]
