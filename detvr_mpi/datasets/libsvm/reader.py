"""The LibSVM reader. It yields a file in batches, so that no caller need hold all of it."""

import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path

from detvr_mpi._utils.arrays import Ints
from detvr_mpi.datasets.libsvm import syntax, unlabelled
from detvr_mpi.datasets.libsvm.parser import FaultyLine, content_of, parse
from detvr_mpi.datasets.libsvm.text import (
    STANDARD_INPUT,
    read_passages,
    sha256,
    stamp,
    stream_passages,
)
from detvr_mpi.datasets.limits import MAX_INDEX
from detvr_mpi.datasets.rows import Rows
from detvr_mpi.datasets.source import Batch, changed
from detvr_mpi.errors import InputError

try:
    from detvr_mpi.datasets.libsvm.scanner import scan
except ImportError:  # It was not compiled.
    scan = None  # type: ignore[assignment]


@dataclass(frozen=True, eq=False)
class TextBatch(Batch):
    """A batch with the passage that it was read from."""

    text: bytes
    first_line: int

    def written(self) -> list[bytes]:
        """Each row's line, without its line end."""
        lines = self.text.split(b"\n")
        return [lines[number] for number in (self.lines - self.first_line).tolist()]

    def spelling(self, row: int) -> str:
        number = int(self.lines[row]) - self.first_line
        line = self.text.split(b"\n", number + 1)[number]
        return content_of(line.decode(errors="replace")).split(maxsplit=1)[0]


class LibsvmFile:
    """A file as a `Source`."""

    unit = "line"

    def __init__(self, path: Path, name: str | None = None) -> None:
        self.name = name or str(path)
        self._path = path
        self._stamp = stamp(path)

    def batches(self, labels_only: bool = False) -> Iterator[TextBatch]:
        return read_batches(self._path, labels_only)

    def digest(self) -> bytes:
        digest = sha256(self._path)
        self.check_unchanged()
        return digest

    def check_unchanged(self) -> None:
        if stamp(self._path) != self._stamp:
            raise changed(self.name)


class LibsvmStream:
    """A file, a pipe, or for None standard input, as `Batches`.

    Unless it `needs_labels`, it may have none, and each row then gets the label 0.
    """

    unit = "line"

    def __init__(self, path: Path | None, note: Callable[[str], None], needs_labels: bool) -> None:
        self.name = STANDARD_INPUT if path is None else str(path)
        self._path = path
        self._note = note
        self._needs_labels = needs_labels

    def batches(self) -> Iterator[TextBatch]:
        passages: Iterable[tuple[int, bytes]]
        with closing(stream_passages(self._path)) as passages:
            if not self._needs_labels:
                passages = unlabelled.with_labels(passages, self.name, self._note)
            yield from _batches(passages, self.name, labels_only=False)


def read_batches(path: Path, labels_only: bool = False) -> Iterator[TextBatch]:
    """Read a file of at least one row, or raise InputError naming the first faulty line.

    With `labels_only` the rows come without their pairs, which are not checked.
    """
    with closing(read_passages(path)) as passages:
        yield from _batches(passages, str(path), labels_only)


def _batches(
    passages: Iterable[tuple[int, bytes]], name: str, labels_only: bool
) -> Iterator[TextBatch]:
    is_empty = True
    for first_line, text in passages:
        try:
            rows, lines = _read_passage(text, labels_only)
        except FaultyLine as line:
            number, cause = line.number, syntax.fault(line.content)
            if is_empty and line.is_first_row:
                if looks := syntax.other_format(line.content):
                    cause = f"not LibSVM; it looks like {looks}"
                elif found := unlabelled.row_weights(text):
                    number, cause = found
            raise InputError(f"{name}, line {first_line + number}: {cause}") from None
        if found := syntax.spreadsheet_error(text):
            raise InputError(f"{name}, line {first_line + found[0]}: {found[1]}")
        if len(rows):
            is_empty = False
            yield TextBatch(rows, first_line + lines, text, first_line)
    if is_empty:
        raise InputError(f"{name} is empty: it has no rows")


def _read_passage(text: bytes, labels_only: bool) -> tuple[Rows, Ints]:
    is_compiled = scan is not None and os.environ.get("DETVR_KERNEL") != "numpy"
    if is_compiled and (arrays := scan(text, MAX_INDEX, labels_only)):
        return Rows(*arrays[:4]), arrays[4]
    return parse(text.decode(errors="replace"), labels_only)
