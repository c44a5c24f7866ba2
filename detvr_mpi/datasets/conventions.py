"""How labels and indices are read: decided once, over all the files of a data set."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from detvr_mpi.datasets.rows import Rows
from detvr_mpi.datasets.survey import Survey, spell_label, too_many_labels
from detvr_mpi.errors import InputError
from detvr_mpi.settings import ProblemSettings


@dataclass(frozen=True)
class Conventions:
    """`negative_label` is None where every label but the positive one counts as −1."""

    features: int
    index_base: int
    positive_label: float
    negative_label: float | None

    def apply(self, rows: Rows) -> Rows:
        """Map the labels to ±1, and count the columns from 0."""
        signs = np.where(rows.labels == self.positive_label, 1.0, -1.0)
        return replace(rows, labels=signs, columns=rows.columns - self.index_base)


def decide(source: str, surveys: Mapping[str, Survey], settings: ProblemSettings) -> Conventions:
    """Settle the conventions of the file or folder `source` from its surveys, by file name."""
    positive, negative = _labels(source, surveys, settings.positive_label)
    base = _index_base(surveys, settings.index_base)
    name, widest = max(surveys.items(), key=lambda item: item[1].highest_index)
    if widest.highest_index < 0:
        raise InputError(f"{source} has labels only: no row has an index:value pair")
    needed = widest.highest_index + 1 - base
    if settings.features is not None and needed > settings.features:
        raise InputError(
            f"{name}, line {widest.highest_index_line}: the index {widest.highest_index}, counted "
            f"from {base}, is past --features {settings.features}; the data has {needed} features"
        )
    return Conventions(settings.features or needed, base, positive, negative)


def _labels(
    source: str, surveys: Mapping[str, Survey], positive: float | None
) -> tuple[float, float | None]:
    first_files: dict[float, str] = {}
    for name, survey in surveys.items():
        first_files.setdefault(survey.lowest_label, name)
        first_files.setdefault(survey.highest_label, name)
    lowest, highest = min(first_files), max(first_files)
    if lowest == highest:
        raise InputError(
            f"{source} has only the label {spell_label(lowest)}, but the model needs two classes; "
            "add rows of the other (--positive-label can then say which is +1)"
        )
    if positive is None:
        if len(first_files) > 2:
            raise too_many_labels(list(first_files.values())[2], first_files)
        return highest, lowest
    if not any(survey.has_positive_label for survey in surveys.values()):
        raise InputError(
            f"no row of {source} has --positive-label {spell_label(positive)}; its labels run "
            f"from {spell_label(lowest)} to {spell_label(highest)}"
        )
    return positive, None


def _index_base(surveys: Mapping[str, Survey], forced: int | None) -> int:
    for name, survey in surveys.items():
        if survey.zero_index_line:
            if forced == 1:
                raise InputError(
                    f"{name}, line {survey.zero_index_line}: an index of 0, but --index-base is 1; "
                    "leave that flag out, or give --index-base 0"
                )
            return 0
    return 1 if forced is None else forced
