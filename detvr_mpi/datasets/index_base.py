"""Whether files that lack the index 0, where others have it, do so by chance or count from 1.

If all rows of a class come from one population, any of them is as likely as another to be among
those that have the index 0. The chance that some files get none of those is then hypergeometric.
A file that counts from 1 leaves a second trace: it alone has the index past the others' last.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from detvr_mpi._utils.arrays import Floats, Ints
from detvr_mpi.datasets.rows import Rows

# A chance below this explains nothing.
_LEVEL = 1e-6
# A few rows cannot reach that level. This one serves if half the rows show each of the two traces,
# which sparse rows hardly ever do.
_LEVEL_OF_FEW_ROWS = 0.1
# One site may well have a last feature of its own, so the second trace never suffices.
_LEAST_SECOND_CHANCE = 1e-3

# In bytes, when encoded.
LONGEST_COUNTS = 128

# Rows of the negative class, and of the positive. A regression has only the first kind.
ByClass = tuple[int, int]


class IndexCounts(NamedTuple):
    """Of some rows: how many they are, and how many have the index 0, and their highest index."""

    rows: ByClass = (0, 0)
    with_zero: ByClass = (0, 0)
    with_highest: ByClass = (0, 0)
    highest: int = -1

    @staticmethod
    def of(rows: Rows, has_classes: bool) -> "IndexCounts":
        """Where there are classes, a positive label stands for the positive one."""
        classes = (rows.labels > 0) & has_classes
        is_filled = rows.lengths > 0
        firsts = rows.columns[rows.starts[:-1][is_filled]]
        lasts = rows.columns[rows.starts[1:][is_filled] - 1]
        highest, filled = int(lasts.max(initial=-1)), classes[is_filled]
        chosen = classes, filled[firsts == 0], filled[lasts == highest]
        return IndexCounts.from_numbers(
            [*(count for each in chosen for count in np.bincount(each, minlength=2)), highest]
        )

    @staticmethod
    def from_numbers(numbers: Sequence[int] | Ints) -> "IndexCounts":
        a, b, c, d, e, f, highest = map(int, numbers)
        return IndexCounts((a, b), (c, d), (e, f), highest)

    def numbers(self) -> list[int]:
        return [*self.rows, *self.with_zero, *self.with_highest, self.highest]

    def encode(self) -> bytes:
        return " ".join(map(str, self.numbers())).encode() + b"\n"

    @staticmethod
    def decode_all(buffer: bytes) -> list["IndexCounts"]:
        """The counts that were encoded one after another."""
        return [IndexCounts.from_numbers([*map(int, line.split())]) for line in buffer.splitlines()]

    @staticmethod
    def total(parts: Sequence["IndexCounts"]) -> "IndexCounts":
        table = np.array([part.numbers() for part in parts])
        highest = table[:, -1].max()
        table[table[:, -1] < highest, 4:] = 0
        return IndexCounts.from_numbers([*table[:, :-1].sum(axis=0), highest])

    def pooled(self) -> "IndexCounts":
        """The same, with all rows in one class."""
        rows, zeros, highests = map(sum, (self.rows, self.with_zero, self.with_highest))
        return IndexCounts((rows, 0), (zeros, 0), (highests, 0), self.highest)

    @property
    def lacks_zero(self) -> bool:
        """Rows with no index at all read the same under either base, and do not count."""
        return self.highest >= 0 and not any(self.with_zero)


def beyond_chance(files: Sequence[IndexCounts]) -> list[int]:
    """The numbers of the files whose lack of the index 0 chance cannot explain.

    Files that are each too short to tell may tell together, so the longest one is tried, then the
    longest two, and so on. Each chance is multiplied by the number of ways to choose such files.
    """
    having = [each for each in files if any(each.with_zero)]
    lacking = [number for number, each in enumerate(files) if each.lacks_zero]
    if not (having and lacking):
        return []
    lacking.sort(key=lambda number: -sum(files[number].rows))
    whole, zero_based = IndexCounts.total(files), IndexCounts.total(having)
    lowest_rates = _lowest_rates(having) if _do_differ(having) else None

    group, least, count = IndexCounts(), 0.0, 0
    for size, number in enumerate(lacking, 1):
        group = IndexCounts.total([group, files[number]])
        chance = _log_chance_of_none(whole.rows, whole.with_zero, group.rows)
        level = _LEVEL
        is_widest = group.highest == whole.highest and group.with_highest == whole.with_highest
        if is_widest and group.highest == zero_based.highest + 1:
            others = whole.rows[0] - group.rows[0], whole.rows[1] - group.rows[1]
            second = _log_chance_of_none(whole.rows, whole.with_highest, others)
            chance += max(second, math.log(_LEAST_SECOND_CHANCE))
            if _is_half(group.with_highest, group) and _is_half(whole.with_zero, zero_based):
                level = _LEVEL_OF_FEW_ROWS
        elif lowest_rates is not None:
            # The files are no samples of one population, as those with the index 0 show. So the
            # others must end elsewhere, and are held only to the rates of where it is rarest.
            if group.highest == zero_based.highest:
                continue
            with np.errstate(divide="ignore", invalid="ignore"):
                chance = max(chance, float(np.nansum(group.rows * np.log1p(-lowest_rates))))
        ways = _log_choose(len(files), size) + math.log(len(lacking))
        if (excess := chance + ways - math.log(level)) < least:
            least, count = excess, size
    return sorted(lacking[:count])


def evidence(name: str, lacking: IndexCounts, other_name: str, other: IndexCounts) -> str:
    """What `beyond_chance` found, in words."""
    words = (
        f"none of the {sum(lacking.rows):,} rows of {name} has the index 0, but "
        f"{sum(other.with_zero):,} of the {sum(other.rows):,} rows of {other_name} do"
    )
    if lacking.highest == other.highest + 1:
        words += f", and the highest indices are {lacking.highest} and {other.highest}"
    return words


def _is_half(some: ByClass, counts: IndexCounts) -> bool:
    return 2 * sum(some) >= sum(counts.rows)


def _do_differ(files: Sequence[IndexCounts]) -> bool:
    """Pearson's test of whether, in each class, all files have the index 0 at one rate."""
    zeros, rows = _zeros_and_rows(files)
    rates = zeros.sum(axis=0) / np.maximum(rows.sum(axis=0), 1)
    variances = rows * rates * (1 - rates)
    is_cell = variances > 0
    statistic = (((zeros - rows * rates) ** 2)[is_cell] / variances[is_cell]).sum()
    freedom, surprise = is_cell.sum() - is_cell.any(axis=0).sum(), -math.log(_LEVEL)
    # Laurent and Massart's bound on the quantile of χ².
    return bool(statistic > freedom + 2 * math.sqrt(freedom * surprise) + 2 * surprise)


def _zeros_and_rows(files: Sequence[IndexCounts]) -> tuple[Ints, Ints]:
    """Both have shape (files, classes)."""
    return np.array([each.with_zero for each in files]), np.array([each.rows for each in files])


def _lowest_rates(files: Sequence[IndexCounts]) -> Floats:
    """For each class, the least share of a file's rows that has the index 0.

    Only files that have it in that class count. If none has, the share is 0.
    """
    zeros, rows = _zeros_and_rows(files)
    rates = np.where(zeros > 0, zeros / np.maximum(rows, 1), 1).min(axis=0)
    return np.where(zeros.any(axis=0), rates, 0)


def _log_chance_of_none(rows: ByClass, marked: ByClass, drawn: ByClass) -> float:
    """That a draw from each class's rows, without replacement, has none of those marked."""
    return sum(
        _log_choose(total - marks, draws) - _log_choose(total, draws)
        for total, marks, draws in zip(rows, marked, drawn, strict=True)
    )


def _log_choose(total: int, chosen: int) -> float:
    return math.lgamma(total + 1) - math.lgamma(chosen + 1) - math.lgamma(total - chosen + 1)
