"""The LibSVM reader. It yields a file in batches, so that no caller need hold all of it."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from detvr_mpi.datasets import syntax
from detvr_mpi.datasets.rows import Rows, starts_of
from detvr_mpi.datasets.text import numbered_lines
from detvr_mpi.errors import InputError

BATCH_CHARACTERS = 2**20


@dataclass(frozen=True)
class Batch:
    """Consecutive rows, with labels and indices as written, and the line number of each."""

    rows: Rows
    lines: list[int]


def read_batches(path: Path) -> Iterator[Batch]:
    """Read a file of at least one row, or raise InputError naming the first faulty line."""
    pending: list[tuple[int, str, str]] = []
    characters = 0
    is_empty = True
    for number, line in numbered_lines(path):
        content = line.partition("#")[0].strip()
        if not content:
            continue
        match = syntax.ROW.fullmatch(content)
        if match is None:
            if pending:
                _convert(path, pending)  # An earlier line may have a fault of the other kind.
            if is_empty and (looks := syntax.other_format(content)):
                raise InputError(f"{path}, line {number}: not LibSVM; it looks like {looks}")
            raise InputError(f"{path}, line {number}: {syntax.fault(content)}")
        is_empty = False
        pending.append((number, match[1], match[2]))
        characters += len(content)
        if characters >= BATCH_CHARACTERS:
            yield _convert(path, pending)
            pending, characters = [], 0
    if is_empty:
        raise InputError(f"{path} is empty: it has no rows")
    if pending:
        yield _convert(path, pending)


def _convert(path: Path, pending: list[tuple[int, str, str]]) -> Batch:
    """Turn (line number, label, pairs) of sound syntax into arrays, and check their values."""
    lines, label_texts, pair_texts = zip(*pending, strict=True)
    labels = np.array(label_texts, np.float64)
    numbers = np.array("".join(pair_texts).replace(":", " ").split(), np.float64)
    indices, entries = numbers[0::2], numbers[1::2]
    lengths = [text.count(":") for text in pair_texts]
    owners = np.repeat(np.arange(len(labels)), lengths)

    is_same_row = owners[1:] == owners[:-1]
    if (is_same_row & (indices[1:] < indices[:-1])).any():
        order = np.lexsort((indices, owners))
        indices, entries = indices[order], entries[order]

    is_faulty = ~np.isfinite(labels)
    is_faulty[owners[(indices > syntax.MAX_INDEX) | ~np.isfinite(entries)]] = True
    is_faulty[owners[1:][is_same_row & (indices[1:] == indices[:-1])]] = True
    if is_faulty.any():
        number, label, pairs = pending[is_faulty.argmax()]
        raise InputError(f"{path}, line {number}: {syntax.fault(label + pairs)}")
    rows = Rows(labels, starts_of(lengths), indices.astype(np.int32), entries.copy())
    return Batch(rows, list(lines))
