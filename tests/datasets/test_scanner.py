"""The compiled scanner may decline any text, but what it accepts it reads as the parser does."""

import math
import random
import struct
from decimal import Context, Decimal

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from detvr_mpi.datasets.libsvm import reader, syntax
from detvr_mpi.datasets.libsvm.parser import FaultyLine, parse
from detvr_mpi.datasets.limits import MAX_INDEX

pytestmark = pytest.mark.usefixtures("compiled")

finite = st.floats(-1e300, 1e300)
numbers = st.one_of(
    finite.map(repr),
    st.builds("{:+.{}e}".format, finite, st.integers(0, 25)),
    st.builds("{:.{}f}".format, st.floats(-1e6, 1e6), st.integers(0, 25)),
    st.integers(-(10**25), 10**25).map(str),
)
rows = st.builds(
    lambda label, query, pairs: (
        label + query + "".join(f" {j}:{pairs[j]}" for j in sorted(pairs)) + "\n"
    ),
    numbers,
    st.sampled_from(["", " qid:12"]),
    st.dictionaries(st.integers(0, MAX_INDEX), numbers, max_size=5),
)
texts = st.lists(rows, min_size=1, max_size=4).map("".join)


@st.composite
def damaged_texts(draw):
    text = draw(texts)
    start = draw(st.integers(0, len(text)))
    return text[:start] + draw(st.text("019.eE+-: \t\n#,nx\0é", max_size=3)) + text[start + 1 :]


def scanned(text, labels_only=False):
    arrays = reader.scan(text.encode(), MAX_INDEX, labels_only)
    return arrays and [array.tobytes() for array in arrays]


def parsed(text, labels_only=False):
    rows, lines = parse(text, labels_only)
    return [a.tobytes() for a in (rows.labels, rows.starts, rows.columns, rows.entries, lines)]


@given(texts, st.booleans())
def test_plain_rows_are_scanned_to_the_same_bits(text, labels_only):
    assert scanned(text, labels_only) == parsed(text, labels_only)


@pytest.mark.slow
@settings(max_examples=300)
@given(damaged_texts(), st.booleans())
def test_damaged_text_is_read_alike_or_declined_and_explained(text, labels_only):
    try:
        expected = parsed(text, labels_only)
    except FaultyLine as line:
        expected = None
        assert syntax.fault(line.content)  # noqa: PT017
    assert scanned(text, labels_only) in (None, expected)


def assert_correctly_rounded(words):
    labels = reader.scan("\n".join(words).encode(), MAX_INDEX, False)[0].tolist()
    pairs = zip(words, labels, strict=True)
    assert [word for word, label in pairs if label.hex() != float(word).hex()] == []


def test_numbers_beside_the_halfway_points_are_correctly_rounded():
    draw = random.Random(0)
    words = []
    for _ in range(10_000):
        (low,) = struct.unpack("<d", struct.pack("<Q", draw.randrange(0x7FE << 52)))
        halfway = Decimal(low) + Decimal(math.ulp(low)) / 2
        digits = Context(prec=draw.randint(15, 21))
        near = digits.plus(halfway)
        words += map(str, [near, digits.next_minus(near), digits.next_plus(near), -low])
    assert_correctly_rounded(words)


def test_numbers_at_the_edges_of_each_short_cut_are_correctly_rounded():
    mantissas = [
        0,
        1,
        10**19 - 1,
        10**19,
        *(2**k + j for k in (53, 54, 63, 64) for j in range(-3, 4)),
    ]
    words = [f"{mantissa}e{power}" for mantissa in mantissas for power in range(-345, 289)]
    words += ["-0", "-0e400", "1e-9999999999999999999", "0." + "0" * 400 + "25e401", "1e308"]
    assert_correctly_rounded([*words, "0" * 30 + "1.5", "1" + "0" * 30, "0.99999999999999999"])
