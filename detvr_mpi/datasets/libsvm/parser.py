"""The complete LibSVM parser: it reads every form that is allowed, and refuses the rest."""

import numpy as np

from detvr_mpi._utils.arrays import Ints
from detvr_mpi.datasets.libsvm import syntax
from detvr_mpi.datasets.limits import MAX_INDEX
from detvr_mpi.datasets.rows import Rows, starts_of


class FaultyLine(Exception):
    """The first line that is not a row: its number from 0, and its text without the comment."""

    def __init__(self, number: int, content: str, is_first_row: bool) -> None:
        self.number = number
        self.content = content
        self.is_first_row = is_first_row


def content_of(line: str) -> str:
    """A line without its comment and the space around it."""
    # Files that were joined end to end have byte-order marks in the middle.
    return line.lstrip("\ufeff").partition("#")[0].strip()


def parse(text: str, labels_only: bool = False) -> tuple[Rows, Ints]:
    """The rows in some whole lines, and the number from 0 of the line that holds each.

    With `labels_only`, whatever follows a label is passed over unread.
    """
    read = syntax.LABEL.match if labels_only else syntax.ROW.fullmatch
    sound: list[tuple[int, str, str]] = []
    for number, line in enumerate(text.split("\n")):
        content = content_of(line)
        if match := read(content):
            sound.append((number, match[1], match[2]))
        elif content:
            _convert(sound)  # An earlier line may have a fault that only its values show.
            raise FaultyLine(number, content, is_first_row=not sound)
    return _convert(sound), np.array([number for number, _, _ in sound], np.int64)


def _convert(sound: list[tuple[int, str, str]]) -> Rows:
    """Turn (line number, label, pairs) of sound syntax into arrays, and check their values."""
    labels = np.array([label for _, label, _ in sound], np.float64)
    pair_texts = [pairs for _, _, pairs in sound]
    numbers = np.array("".join(pair_texts).replace(":", " ").split(), np.float64)
    indices, entries = numbers[0::2], numbers[1::2]
    lengths = np.array([pairs.count(":") for pairs in pair_texts], np.int64)
    owners = np.repeat(np.arange(len(labels)), lengths)

    is_same_row = owners[1:] == owners[:-1]
    if (is_same_row & (indices[1:] < indices[:-1])).any():
        order = np.lexsort((indices, owners))
        indices, entries = indices[order], entries[order]

    is_faulty = ~np.isfinite(labels)
    is_faulty[owners[(indices > MAX_INDEX) | ~np.isfinite(entries)]] = True
    is_faulty[owners[1:][is_same_row & (indices[1:] == indices[:-1])]] = True
    if is_faulty.any():
        number, label, pairs = sound[is_faulty.argmax()]
        raise FaultyLine(number, label + pairs, is_first_row=False)
    return Rows(labels, starts_of(lengths), indices.astype(np.int32), entries.copy())
