"""The few facts about one file from which the conventions of a whole data set are decided."""

import struct
from collections.abc import Iterable
from dataclasses import astuple, dataclass
from pathlib import Path
from typing import ClassVar

import numpy as np

from detvr_mpi.datasets.libsvm import Batch
from detvr_mpi.datasets.text import sha256
from detvr_mpi.errors import InputError

_LABELS_LISTED = 25


@dataclass
class Survey:
    """A file's extent. A line number of 0 means that no line has such an index."""

    LAYOUT: ClassVar[struct.Struct] = struct.Struct("<32sqdd?qiq")

    digest: bytes
    rows: int = 0
    lowest_label: float = np.inf
    highest_label: float = -np.inf
    has_positive_label: bool = False
    zero_index_line: int = 0
    highest_index: int = -1
    highest_index_line: int = 0

    def encode(self) -> bytes:
        return self.LAYOUT.pack(*astuple(self))

    @staticmethod
    def decode(buffer: bytes) -> "Survey":
        return Survey(*Survey.LAYOUT.unpack(buffer))

    def _include(self, batch: Batch, positive_label: float | None) -> None:
        rows = batch.rows
        self.rows += len(rows)
        self.lowest_label = min(self.lowest_label, float(rows.labels.min()))
        self.highest_label = max(self.highest_label, float(rows.labels.max()))
        self.has_positive_label |= positive_label is not None and positive_label in rows.labels
        if not len(rows.columns):
            return
        lowest, highest = int(rows.columns.argmin()), int(rows.columns.argmax())
        if rows.columns[lowest] == 0 and not self.zero_index_line:
            self.zero_index_line = int(batch.lines[rows.row_of(lowest)])
        if rows.columns[highest] > self.highest_index:
            self.highest_index = int(rows.columns[highest])
            self.highest_index_line = int(batch.lines[rows.row_of(highest)])


def survey_file(path: Path, batches: Iterable[Batch], positive_label: float | None) -> Survey:
    """Sum up a file. Unless a positive label is named, it may have two labels at most."""
    survey = Survey(sha256(path))
    first_lines: dict[float, int] = {}
    for batch in batches:
        survey._include(batch, positive_label)
        if len(first_lines) <= _LABELS_LISTED:
            for label, row in zip(*np.unique(batch.rows.labels, return_index=True), strict=True):
                first_lines.setdefault(float(label), int(batch.lines[row]))
    if positive_label is None and len(first_lines) > 2:
        raise too_many_labels(f"{path}, line {sorted(first_lines.values())[2]}", first_lines)
    return survey


def spell_label(label: float) -> str:
    return repr(label).removesuffix(".0")


def too_many_labels(place: str, labels: Iterable[float]) -> InputError:
    """The refusal of a third label, first seen at `place`."""
    ordered = sorted(labels)
    listed = ", ".join(map(spell_label, ordered[:_LABELS_LISTED]))
    more = " and more" if len(ordered) > _LABELS_LISTED else ""
    return InputError(
        f"{place}: a third label, but the model separates two classes. The labels are "
        f"{listed}{more}; to fit one against the rest, name it with --positive-label"
    )
