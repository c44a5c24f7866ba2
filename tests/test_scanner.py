"""The compiled scanner may decline any text, but what it accepts it reads as the parser does."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from detvr_mpi.datasets import libsvm, syntax
from detvr_mpi.datasets.parser import FaultyLine, parse

pytestmark = pytest.mark.usefixtures("compiled")

finite = st.floats(-1e300, 1e300)
numbers = st.one_of(
    finite.map(repr),
    st.builds("{:+.{}e}".format, finite, st.integers(0, 25)),
    st.builds("{:.{}f}".format, st.floats(-1e6, 1e6), st.integers(0, 25)),
    st.integers(-(10**25), 10**25).map(str),
)
rows = st.builds(
    lambda label, pairs: label + "".join(f" {j}:{pairs[j]}" for j in sorted(pairs)) + "\n",
    numbers,
    st.dictionaries(st.integers(0, syntax.MAX_INDEX), numbers, max_size=5),
)
texts = st.lists(rows, min_size=1, max_size=4).map("".join)


@st.composite
def damaged_texts(draw):
    text = draw(texts)
    start = draw(st.integers(0, len(text)))
    return text[:start] + draw(st.text("019.eE+-: \t\n#,nx\0é", max_size=3)) + text[start + 1 :]


def scanned(text):
    arrays = libsvm.scan(text.encode(), syntax.MAX_INDEX)
    return arrays and [array.tobytes() for array in arrays]


def parsed(text):
    rows, lines = parse(text)
    return [a.tobytes() for a in (rows.labels, rows.starts, rows.columns, rows.entries, lines)]


@settings(max_examples=200)
@given(texts)
def test_plain_rows_are_scanned_to_the_same_bits(text):
    assert scanned(text) == parsed(text)


@settings(max_examples=400)
@given(damaged_texts())
def test_damaged_text_is_read_alike_or_declined_and_explained(text):
    try:
        expected = parsed(text)
    except FaultyLine as line:
        expected = None
        assert syntax.fault(line.content)  # noqa: PT017
    assert scanned(text) in (None, expected)
