"""Files whose rows start with a colon in the first field: they have no labels, or have weights."""

import re
from collections.abc import Callable, Iterable, Iterator

from detvr_mpi.datasets.libsvm import syntax
from detvr_mpi.datasets.libsvm.parser import content_of
from detvr_mpi.errors import InputError

# The start of a line. Files that were joined end to end have byte-order marks in the middle.
_START = rb"(?m)^(?:\xef\xbb\xbf)*+"
_HAS_PAIR = re.compile(_START + rb"(?=[^\n#:]*+:)")
_STARTS_WITH_PAIR = re.compile(_START + rb"(?=(?:[ \t]|\xc2\xa0)*+(?:[0-9]++|qid):)")
_BLANK = re.compile(rb"(?m)^[ \t]*+\n")

# So many lines are searched for signs of weights.
_SAMPLE = 1000
# In fewer rows, two first indices that occur nowhere else may well be chance.
_FEWEST_TO_TELL = 20


def row_weights(text: bytes) -> tuple[int, str] | None:
    """Where some lines show that they start with label:weight: the line from 0, and the cause."""
    lines = text.split(b"\n", _SAMPLE)[:_SAMPLE]
    fields = (content_of(line.decode(errors="replace")).split() for line in lines)
    rows = {number: row for number, row in enumerate(fields) if row}
    if not all(":" in first for first, *_ in rows.values()):
        return None
    for number, (first, *pairs) in rows.items():
        if syntax.is_weighted(first, pairs):
            return number, syntax.weight_fault(first)
    # Labels such as 0 and 1 could be indices. But one-hot columns would have one value, and others
    # would sometimes share a row.
    starts = [first.partition(":") for first, *_ in rows.values()]
    labels, weights = {each[0] for each in starts}, {each[2] for each in starts}
    indices = {pair.partition(":")[0] for _, *pairs in rows.values() for pair in pairs}
    if len(rows) < _FEWEST_TO_TELL or len(labels) != 2 or len(weights) < 2 or labels & indices:
        return None
    if any(weight.startswith("-") for weight in weights):
        return None
    number = min(rows)
    cause = syntax.weight_fault(rows[number][0])
    return number, f"{cause}. If it is a pair, start each row with a label; to predict, 0 will do"


def with_labels(
    passages: Iterable[tuple[int, bytes]], name: str, note: Callable[[str], None]
) -> Iterator[tuple[int, bytes]]:
    """The passages, with the label 0 before each row if the first row with a pair has no label."""
    is_unlabelled = None
    blanks = blanks_before_a_row = 0
    for first_line, text in passages:
        if is_unlabelled is None and (first := _HAS_PAIR.search(text)):
            is_unlabelled = bool(_STARTS_WITH_PAIR.match(text, first.start()))
            if is_unlabelled and (found := row_weights(text)):
                raise InputError(f"{name}, line {first_line + found[0]}: {found[1]}")
        if is_unlabelled:
            _check_none_has_a_label(text, name, first_line)
            if filled := len(text.rstrip()):
                blanks_before_a_row = blanks + len(_BLANK.findall(text, 0, filled))
            blanks += len(_BLANK.findall(text))
            text = _STARTS_WITH_PAIR.sub(b"0 ", text)
        yield first_line, text
    if count := blanks_before_a_row:
        note(
            f"{name} has {count:,} blank line{'s' if count > 1 else ''}, with no prediction; if "
            "one stands for a row of zeros, write 0 on it"
        )


def _check_none_has_a_label(text: bytes, name: str, first_line: int) -> None:
    for line in _HAS_PAIR.finditer(text):
        if not _STARTS_WITH_PAIR.match(text, start := line.start()):
            content = content_of(text[start:].partition(b"\n")[0].decode(errors="replace"))
            cause = (
                "the row has a label, but those before it have none; label all the rows, or none"
                if syntax.ROW.fullmatch(content)
                else syntax.fault(content)
            )
            number = first_line + text.count(b"\n", 0, start)
            raise InputError(f"{name}, line {number}: {cause}")
