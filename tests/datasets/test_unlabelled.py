"""Rows without labels, rows with weights, and rows that come through a pipe."""

import gzip
import io
import os
import re
import threading
from pathlib import Path

import numpy as np
import pytest

from detvr_mpi.datasets.conventions import Conventions
from detvr_mpi.datasets.libsvm import text
from detvr_mpi.errors import InputError
from detvr_mpi.model import Model
from tests.support.jobs import detvr
from tests.support.loads import Load

MODEL = Model.from_iterate(10.0 ** np.arange(9), "logistic", Conventions(9, 1, 1.0, -1.0))
BARE = "1:2 3:1\n2:5\n1:1 2:-1\n"
SCORES = [102, 50, -9]

pytestmark = pytest.mark.usefixtures("kernel")


def written(content):
    Path("rows").write_bytes(content.encode() if isinstance(content, str) else content)
    return "rows"


@pytest.mark.parametrize("length", [1, 1000])
@pytest.mark.parametrize(
    "content",
    [
        BARE,
        BARE.replace("\n", "\r\n") + "\r\n",
        "# id: 7\n" + BARE.replace("\n", " # 4:5\n"),
        re.sub("(?m)^(?=.)", "\ufeff \t", BARE),
        re.sub("(?m)^(?=.)", "qid:3 ", BARE),
        "3:1 1:2\n2:5\n2:-1 1:1",
        gzip.compress(BARE.encode("utf-16")),
    ],
    ids=range(7),
)
def test_a_file_to_predict_needs_no_labels(monkeypatch, content, length):
    monkeypatch.setattr(text, "PASSAGE_LENGTH", length)
    assert MODEL.scores(written(content)).tolist() == SCORES


@pytest.mark.parametrize("length", [1, 1000])
def test_a_lone_number_is_a_row_of_zeros_and_a_blank_line_is_noted(monkeypatch, length):
    monkeypatch.setattr(text, "PASSAGE_LENGTH", length)
    with pytest.warns(UserWarning, match="rows has 2 blank lines, with no prediction"):
        assert MODEL.scores(written("0\n1:2\n\n \n2:1\n0\n\n")).tolist() == [0, 2, 10, 0]


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("1 2:1", "the row has a label, but those before it have none"),
        ("2:0,5", "the value in '2:0,5' has a decimal comma"),
        ("2:1 4:", "'4:' is half a pair"),
        ("x:1", "the row starts with 'x:1'"),
    ],
)
def test_a_faulty_row_among_unlabelled_ones_is_refused(line, cause):
    with pytest.raises(InputError, match=f"rows, line 4: {cause}"):
        MODEL.scores(written(BARE + line))


def test_training_and_evaluating_need_labels():
    for use in (lambda name: Load(data=name), MODEL.evaluate):
        with pytest.raises(
            InputError, match="line 1: the row starts with '1:2', so it has no label"
        ):
            use(written(BARE))


@pytest.mark.parametrize(
    "content",
    [
        "1:0.5 2:1\n-1:2 3:1\n",
        "+1:3 2:1\n",
        "0:2 2:1\n1:2 1:1\n",
        "3.25:1 2:1\n",
        "".join(f"{1 + row % 2}:{1 + row / 8} {3 + row % 5}:1\n" for row in range(24)),
    ],
    ids=range(5),
)
def test_a_weight_after_the_label_is_named_and_never_read_as_a_pair(content):
    for use in (lambda name: Load(data=name), MODEL.evaluate, MODEL.scores):
        with pytest.raises(InputError, match=r"line \d: '\S+' looks like label:weight") as caught:
            use(written(content))
        assert "no label" not in str(caught.value)


def test_one_hot_first_columns_are_not_taken_for_labels_with_weights():
    assert MODEL.scores(written("1:1 3:2\n2:1 3:3\n" * 20)).tolist() == [201, 310] * 20


class Trickle(io.RawIOBase):
    """A pipe that gives one byte at a time."""

    def __init__(self, content):
        self._content = io.BytesIO(content)

    def readable(self):
        return True

    def readinto(self, buffer):
        return self._content.readinto(memoryview(buffer)[:1])


@pytest.fixture
def predict(monkeypatch):
    """Runs `detvr predict` on some bytes as standard input."""
    Path("train").write_text("1 1:1\n-1 2:1 3:1\n")
    detvr("run", "--data", "train", "--clients", 1, "--rounds", 5, "--out", "fit.h5")

    def predict(content, *flags):
        stream = io.TextIOWrapper(io.BufferedReader(Trickle(content)))
        monkeypatch.setattr("sys.stdin", stream)
        outcome = detvr("predict", "fit.h5", "-", *flags)
        assert not stream.closed
        return outcome

    return predict


def test_standard_input_is_read_as_a_file_is(predict):
    expected = detvr("predict", "fit.h5", written(BARE))
    assert len(expected.out.split()) == 4
    for content in (BARE.encode(), BARE.encode("utf-16"), gzip.compress(BARE.encode())):
        assert predict(content) == expected
    evaluated = detvr("predict", "fit.h5", "train", "--evaluate")
    assert predict(Path("train").read_bytes(), "--evaluate") == evaluated


def test_standard_input_is_named_in_a_refusal(predict, monkeypatch):
    assert predict(b"").error().startswith("standard input is empty")
    assert predict(b"1:1\n2:nan\n").error().startswith("standard input, line 2: ")
    monkeypatch.setattr("sys.stdin", None)
    assert detvr("predict", "fit.h5", "-").error().startswith("standard input is closed")


def test_a_named_pipe_is_read():
    os.mkfifo("pipe")
    threading.Thread(target=Path("pipe").write_text, args=[BARE], daemon=True).start()
    assert MODEL.scores("pipe").tolist() == SCORES


@pytest.mark.parametrize(
    "content",
    ["1 1:1\n1 2:nan\n", "1:1\n2:nan\n", "1:1\n1 2:1\n", "+1:3 2:1\n", "1 0:1\n"],
    ids=["pair", "unlabelled pair", "lone label", "weight", "index"],
)
@pytest.mark.parametrize(
    "use",
    [MODEL.scores, MODEL.evaluate, lambda name: Load(data=name, index_base=1)],
    ids=["predict", "evaluate", "train"],
)
def test_a_refused_file_is_closed_while_its_error_is_still_held(monkeypatch, content, use):
    files, unpack = [], text.open_unpacked
    monkeypatch.setattr(text, "open_unpacked", lambda file: files.append(file) or unpack(file))
    with pytest.raises(InputError) as caught:
        use(written(content))
    assert caught.value.__traceback__ is not None  # It holds the reader's frames.
    assert files
    # A stream's buffer is detached from the file, and a file's is closed.
    assert all(file.raw is None or file.closed for file in files)
