"""What each group of runs spent to reach a target, as a table, CSV or JSON."""

import json
import math
import statistics
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from detvr_mpi._utils.units import format_bytes
from detvr_mpi.analysis.groups import Group
from detvr_mpi.analysis.measures import Cost
from detvr_mpi.analysis.tables import aligned, csv_text
from detvr_mpi.logs.reader import Run
from detvr_mpi.logs.record import Status
from detvr_mpi.settings import RunSettings

# A column's name for programs, its Cost's name, and how people read it.
_COLUMNS: dict[str, tuple[str, Callable[[float], str]]] = {
    "rounds": ("rounds", "{:,.0f}".format),
    "bytes_up": ("up", format_bytes),
    "bytes_down": ("down", format_bytes),
    "bytes": ("bytes", format_bytes),
    "seconds": (
        "seconds",
        lambda seconds: f"{seconds:.3g}" if seconds < 100 else f"{seconds:,.0f}",
    ),
}


@dataclass(frozen=True)
class Target:
    """‖∇f‖² ≤ level, or, if it is relative, ‖∇f‖² ≤ level · ‖∇f(x⁰)‖².

    With `needs_convergence`, a run that tested its model at this tolerance must have passed: on raw
    columns the gradient can be small long before the model is right.
    """

    level: float
    is_relative: bool = True
    needs_convergence: bool = False

    def __str__(self) -> str:
        words = f"|grad|^2 <= {self.level:g}" + " of its first value" * self.is_relative
        return words + ", and the run has converged" * self.needs_convergence

    def reached_at(self, run: Run) -> int | None:
        """The first logged point that meets it. A diverged run's gradient may vanish far out."""
        if run.status is Status.DIVERGED:
            return None
        if self.needs_convergence and _tests_model_at(self.level, run):
            return len(run.round) - 1 if run.status is Status.CONVERGED else None
        scale = run.grad_norm_sq[:1] if self.is_relative else 1.0
        points = np.flatnonzero(run.grad_norm_sq <= self.level * scale)
        return int(points[0]) if len(points) else None


def _tests_model_at(tol: float, run: Run) -> bool:
    return run.config.get("stop") == "model" and run.config["tol"] == tol


def common_target(groups: Sequence[Group]) -> Target:
    """The loosest `--tol` of the runs, as none of them was stopped short of that."""
    tol = max(group.settings.get("tol") or 0 for group in groups) or RunSettings.tol
    runs = (run for group in groups for run in group.runs)
    return Target(tol, needs_convergence=any(_tests_model_at(tol, run) for run in runs))


@dataclass(frozen=True)
class Row:
    """`spent` has each seed's cost up to the target, or to its end if it never got there."""

    group: Group
    reached: int
    spent: dict[str, list[float]]

    @property
    def seeds(self) -> int:
        return len(self.group.runs)

    @property
    def status(self) -> str:
        return "/".join(dict.fromkeys(run.status.value for run in self.group.runs))

    def last(self, series: str) -> float | None:
        """The mean over seeds of a series' last value."""
        ends = [float(end) for run in self.group.runs for end in getattr(run, series)[-1:]]
        return sum(ends) / len(ends) if ends else None

    def tested(self, measure: str) -> float | None:
        """The mean over seeds of a measure on held-out rows, if every seed has it."""
        values = [getattr(run, measure) for run in self.group.runs]
        return None if None in values else sum(values) / len(values)


@dataclass(frozen=True)
class Summary:
    target: Target
    with_setup: bool
    rows: list[Row]


def summarise(groups: Sequence[Group], target: Target, with_setup: bool = True) -> Summary:
    rows = []
    for group in groups:
        points = {run: target.reached_at(run) for run in group.runs if len(run.round)}
        spent = {
            column: [
                float(Cost(name, with_setup).of(run)[-1 if point is None else point])
                for run, point in points.items()
            ]
            for column, (name, _) in _COLUMNS.items()
        }
        rows.append(Row(group, sum(point is not None for point in points.values()), spent))
    return Summary(target, with_setup, rows)


def as_table(summary: Summary) -> str:
    heads = ["run", "status", "reached", "rounds", "up", "down", "both", "seconds"]
    lines = [[*heads, "last |grad|^2", "last objective"]]
    for row in summary.rows:
        norm, objective = row.last("grad_norm_sq"), row.last("objective")
        lines.append(
            [
                row.group.label,
                row.status,
                f"{row.reached}/{row.seeds}",
                *(_cell(row, column) for column in _COLUMNS),
                "-" if norm is None else f"{norm:.2e}",
                "-" if objective is None else f"{objective:#.7g}",
            ]
        )
    accuracies = [row.tested("test_accuracy") for row in summary.rows]
    if any(accuracy is not None for accuracy in accuracies):
        cells = ["-" if accuracy is None else f"{accuracy:.2%}" for accuracy in accuracies]
        for line, cell in zip(lines, ["test accuracy", *cells], strict=True):
            line.append(cell)
    setup = "with" if summary.with_setup else "without"
    notes = [
        f"Costs until {summary.target}.",
        f"Bytes are per client, {setup} set-up. The monitor's are left out.",
    ]
    if any(row.seeds > 1 for row in summary.rows):
        notes.append("Over seeds: the mean, and the standard deviation as a share of it.")
    if any(row.reached < row.seeds for row in summary.rows):
        notes.append("> marks what was spent without every seed reaching the target.")
    return "\n".join([aligned(lines, left=2), "", *notes])


def _cell(row: Row, column: str) -> str:
    values, (_, show) = row.spent[column], _COLUMNS[column]
    if not values:
        return "-"
    mean = statistics.fmean(values)
    if row.reached < row.seeds:
        return f">{show(mean)}"
    if row.seeds == 1 or mean == 0:
        return show(mean)
    return f"{show(mean)} +-{statistics.stdev(values) / mean:.0%}"


def _record(summary: Summary, row: Row) -> dict[str, Any]:
    """A row for programs. A cost is None unless every seed reached the target."""
    record: dict[str, Any] = {
        "label": row.group.label,
        "method": row.group.method,
        "status": row.status,
        "seeds": row.seeds,
        "reached": row.reached,
        "target": summary.target.level,
        "target_is_relative": summary.target.is_relative,
        "with_setup": summary.with_setup,
    }
    is_reached = row.reached == row.seeds
    for column, values in row.spent.items():
        record[column] = statistics.fmean(values) if is_reached else None
        record[f"{column}_sd"] = statistics.stdev(values) if is_reached and row.seeds > 1 else None
    ends = {f"last_{series}": row.last(series) for series in ("grad_norm_sq", "objective")}
    ends |= {measure: row.tested(measure) for measure in ("test_loss", "test_accuracy")}
    for name, value in ends.items():
        record[name] = value if value is not None and math.isfinite(value) else None
    return record


def as_json(summary: Summary) -> str:
    records = [_record(summary, row) | {"config": row.group.settings} for row in summary.rows]
    return json.dumps(records, indent=2)


def as_csv(summary: Summary) -> str:
    records = [
        _record(summary, row)
        | {f"config.{name}": value for name, value in row.group.settings.items()}
        for row in summary.rows
    ]
    return csv_text(records)


FORMATS = {"table": as_table, "csv": as_csv, "json": as_json}
