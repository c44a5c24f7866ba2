"""The LibSVM reader. It yields a file in batches, so that no caller need hold all of it."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from detvr_mpi.arrays import Ints
from detvr_mpi.datasets import syntax
from detvr_mpi.datasets.parser import FaultyLine, parse
from detvr_mpi.datasets.rows import Rows
from detvr_mpi.datasets.text import read_passages
from detvr_mpi.errors import InputError

try:
    from detvr_mpi.datasets.scanner import scan
except ImportError:  # It was not compiled.
    scan = None  # type: ignore[assignment]


@dataclass(frozen=True, eq=False)
class Batch:
    """One or more rows, with labels and indices as written, and the line number of each."""

    rows: Rows
    lines: Ints


def read_batches(path: Path) -> Iterator[Batch]:
    """Read a file of at least one row, or raise InputError naming the first faulty line."""
    is_empty = True
    for first_line, text in read_passages(path):
        try:
            rows, lines = _read_passage(text)
        except FaultyLine as line:
            looks = is_empty and line.is_first_row and syntax.other_format(line.content)
            cause = f"not LibSVM; it looks like {looks}" if looks else syntax.fault(line.content)
            raise InputError(f"{path}, line {first_line + line.number}: {cause}") from None
        if len(rows):
            is_empty = False
            yield Batch(rows, first_line + lines)
    if is_empty:
        raise InputError(f"{path} is empty: it has no rows")


def _read_passage(text: str) -> tuple[Rows, Ints]:
    if scan is not None and (arrays := scan(text.encode(), syntax.MAX_INDEX)):
        return Rows(*arrays[:4]), arrays[4]
    return parse(text)
