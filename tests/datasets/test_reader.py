"""LibSVM files as people bring them: the same rows, or a refusal with file, line and cause.

Each test runs on both parsers, and with the file as `--data`, as a shard, and as a held-out file.
"""

import bz2
import gzip
import io
import lzma
import os
import zipfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from detvr_mpi.datasets.conventions import Conventions
from detvr_mpi.datasets.held_out import read_held_out
from detvr_mpi.datasets.libsvm import reader, text
from detvr_mpi.datasets.rows import Rows
from detvr_mpi.errors import InputError
from tests.support.loads import Load, dense

CLEAN = "1 1:0.5 3:2\n-1\n-1 2:0.0015 10:-4\n"
ROWS = [(1, {1: 0.5, 3: 2}), (-1, {}), (-1, {2: 0.0015, 10: -4})]
PATH = Path("in/rows")

pytestmark = pytest.mark.usefixtures("kernel")


@pytest.fixture(params=["data", "shards", "held out"])
def read(request):
    """Gives each row of some content as (label, {index: value}), without the zeros."""

    def load():
        if request.param == "held out":
            file, model = reader.LibsvmFile(PATH), Conventions(10, 1, 1.0, -1.0)
            return Rows.join(list(read_held_out(file, model, print, uses_labels=True)))
        source = {"data": str(PATH)} if request.param == "data" else {"shards": "in"}
        return Load(clients=1, **source).shards.rows

    def read(content):
        PATH.parent.mkdir(exist_ok=True)
        PATH.write_bytes(content.encode() if isinstance(content, str) else content)
        rows = load()
        return [
            (label, {j: value for j, value in enumerate(row, 1) if value})
            for label, row in zip(rows.labels, dense(rows, 10), strict=True)
        ]

    return read


@pytest.fixture
def refusal(read):
    def refusal(content):
        with pytest.raises(InputError) as caught:
            read(content)
        return str(caught.value).removeprefix("in/")

    return refusal


def zipped(content):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        archive.writestr("rows", content)
    return buffer.getvalue()


FORMS = {
    "clean": CLEAN,
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "no final newline": CLEAN.rstrip(),
    "blank lines": "\n \n" + CLEAN.replace("\n", "\n\t\n\n"),
    "tabs": CLEAN.replace(" ", "\t"),
    "runs of spaces": "  " + CLEAN.replace(" ", "   ").replace("\n", " \n "),
    "no-break spaces": CLEAN.replace(" ", "\xa0"),
    "marks from joined files": "\ufeff" + CLEAN.replace("\n", "\n\ufeff", 1),
    "comments": "# 1 2:3\n" + CLEAN.replace("\n", " # 4:5\n", 1).replace("-1\n", "-1#\n"),
    "line separators in a comment": "# a\u2028b\x0cc\x85d\n" + CLEAN,
    "query ids": CLEAN.replace("1 ", "1 qid:4 "),
    "spellings": "+1 1:.5 2:0 3:2.\n-1.0 4:0e0\n-1e0 02:1.5E-03 10:-4.000\n",
    "indices out of order": "1 3:2 1:0.5\n-1\n-1 10:-4 2:0.0015\n",
    "a final Ctrl-Z": CLEAN + "\x1a",
    **{
        f"two padded streams of {way.__name__}": b"".join(
            way.compress(part.encode()) + bytes(4) for part in (CLEAN[:9], CLEAN[9:])
        )
        for way in (gzip, bz2, lzma)
    },
    "gzip of UTF-16": gzip.compress(CLEAN.encode("utf-16")),
    **{way.__name__: way.compress(CLEAN.encode()) for way in (gzip, bz2, lzma)},
    **{
        name: f"{CLEAN}# données\n".encode(name)
        for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
    },
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_clean_rows(read, form):
    assert read(FORMS[form]) == ROWS


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("1,3 2:1", "'1,3' is several labels"),
        ("spam 2:1", "the label 'spam' is not a number"),
        ("nan 2:1", "the label 'nan' is not finite"),
        ("2:1 3:1", "has no label"),
        ("1 2:1 2:3", "the index 2 is repeated"),
        ("1 2:1 5:1 2:3", "the index 2 is repeated"),
        ("1 -2:1", "is negative"),
        ("1 2.5:1", "is not written as a whole number"),
        ("1 \u0663:1", "is not a number"),
        ("1 4:", "'4:' is half a pair"),
        ("1 :4", "':4' is half a pair"),
        ("1 7", "'7' is half a pair"),
        ("1 qid:4x 2:1", "is not a number"),
        ("1 2:1e", "is not a number"),
        ("1 2:3:4", "is not a number"),
        ("1 2:1_000", "is not a number"),
        ("1 2:0x10", "is not a number"),
        ("1 2:1\x00", "has NUL bytes"),
        ("1 2:1, 3:1", "separate the pairs with spaces"),
        ("1;2:1;3:1", "separate the pairs with spaces"),
        ("1 2:\u22121", "has a typographic minus"),
        ('"1"\t"2:1"', "in quotes"),
        ("1 2:nan", "is not finite"),
        ("1 2:-Inf", "is not finite"),
        ("1 2:1e999", "too large for a float64"),
        ("1 2:0,5", "has a decimal comma"),
        ("1 100000001:1", "past the limit of 100,000,000"),
        ("1 18446744073709551615:1", "past the limit of 100,000,000"),
    ],
)
def test_a_faulty_row_is_refused_with_its_line_and_cause(refusal, line, cause):
    message = refusal(f"{CLEAN}\n# note\n{line}\nworse\n")
    assert message.startswith("rows, line 6: ")
    assert cause in message


@pytest.mark.parametrize(("row", "cell"), [("{}\t2:1", "#N/A"), ("1 1:1 {} 3:1", "#DIV/0!")])
def test_a_spreadsheets_error_is_not_taken_for_a_comment(read, refusal, row, cell):
    comments = f"# {row.format(cell)}\n{cell} was in the sheet\n"
    assert read(comments + CLEAN) == ROWS
    message = refusal(comments + CLEAN + row.format(cell))
    assert message.startswith(f"rows, line 6: {cell} is a spreadsheet's error")


@pytest.mark.parametrize(
    ("content", "looks"),
    [
        ("label,age,hours\n1,39,40\n", "CSV"),
        ("1;0,5;3\n", "CSV"),
        ("1\t39\t40\n", "a table"),
        ("<!DOCTYPE html>\n<title>404</title>\n", "an HTML page"),
        ("version https://git-lfs.github.com/spec/v1\nsize 12\n", "a Git LFS pointer"),
        ('{"label": 1}\n', "JSON"),
        (b"\x93NUMPY\x01\x00v\x00", "binary data"),
        (zipped(CLEAN), "a zip archive"),
    ],
    ids=lambda value: value if isinstance(value, str) else "bytes",
)
def test_another_format_is_named(refusal, content, looks):
    assert f"rows, line 1: not LibSVM; it looks like {looks}" in refusal(content)


@pytest.mark.parametrize("content", ["", "\n\n", "# only this\n", gzip.compress(b"", mtime=0)])
def test_a_file_without_rows_is_refused(refusal, content):
    assert refusal(content) == "rows is empty: it has no rows"


@pytest.mark.parametrize("way", [gzip, bz2, lzma])
@pytest.mark.parametrize("sound_streams", [0, 1])
def test_a_broken_archive_is_refused(refusal, way, sound_streams):
    whole = way.compress(CLEAN.encode() * 50)
    assert "cut off" in refusal(whole * sound_streams + whole[:-6])
    assert "damaged" in refusal(whole * sound_streams + whole[:12] + bytes(len(whole) - 12))


@pytest.mark.parametrize(
    ("make", "cause"),
    [(str, "No such file"), (os.mkdir, "use --shards"), (os.mkfifo, "cannot be read twice")],
)
def test_what_is_not_a_file_is_refused(make, cause):
    make("rows")
    with pytest.raises(InputError, match=cause):
        next(reader.read_batches(Path("rows")))


@pytest.mark.parametrize("length", [1, 5, 12, 13])
def test_rows_and_line_numbers_do_not_depend_on_where_batches_end(
    read, refusal, monkeypatch, length
):
    monkeypatch.setattr(text, "PASSAGE_LENGTH", length)
    content = f"{CLEAN}\n".replace("\n", "\r\n") * 5
    assert read(content) == ROWS * 5
    assert refusal(content + "1 2:").startswith("rows, line 21: ")


def test_an_endless_line_is_refused(read, refusal, monkeypatch):
    monkeypatch.setattr(text, "PASSAGE_LENGTH", 8)
    monkeypatch.setattr(text, "MAX_LINE_LENGTH", 20)
    assert read(CLEAN + "1".ljust(20)) == [*ROWS, (1, {})]
    assert refusal(CLEAN + "1".ljust(21)).startswith("rows, line 4: longer than the limit")


def test_the_numpy_kernel_brings_the_pure_parser(read, kernel, monkeypatch):
    scans = []
    monkeypatch.setattr(reader, "scan", lambda *arguments: scans.append(arguments))
    assert read(CLEAN) == ROWS
    assert bool(scans) == (kernel == "compiled")


numbers = st.one_of(st.just(0.0), st.just(1.0), st.floats(-1e300, 1e300), st.floats(-10, 10))


@settings(max_examples=50, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    table=arrays(float, st.tuples(st.integers(1, 6), st.integers(2, 8)), elements=numbers),
    zero_based=st.booleans(),
    comment=st.sampled_from([None, "two\nlines 1:2", "données"]),
    has_queries=st.booleans(),
)
def test_what_scikit_learn_writes_is_read_to_the_bits_that_it_reads(
    table, zero_based, comment, has_queries
):
    datasets = pytest.importorskip("sklearn.datasets")
    labels, matrix = table[:, 0].copy(), table[:, 1:].copy()
    queries = np.arange(len(table)) - 2 if has_queries else None
    options = {"zero_based": zero_based, "comment": comment, "query_id": queries}
    datasets.dump_svmlight_file(matrix, labels, "rows", **options)
    rows = Rows.join([batch.rows for batch in reader.read_batches(Path("rows"))])

    width = table.shape[1]
    theirs, their_labels = datasets.load_svmlight_file("rows", n_features=width, zero_based=True)
    assert dense(rows, width) == theirs.toarray().tolist()
    assert rows.labels.tobytes() == their_labels.tobytes()
    # The writer keeps 16 digits.
    ours = np.array(dense(rows, width))[:, 1 - zero_based : width - zero_based]
    np.testing.assert_allclose(ours, matrix, rtol=1e-15)
