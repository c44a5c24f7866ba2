"""Progress against cost, as the mean and the range over a group's seeds."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from detvr_mpi._utils.arrays import Floats
from detvr_mpi.analysis.measures import Cost, Measure
from detvr_mpi.logs.reader import Run
from detvr_mpi.logs.record import Status

_AT_REST = (Status.CONVERGED, Status.STALLED)


@dataclass(frozen=True, eq=False)
class Curve:
    cost: Floats
    mean: Floats
    lowest: Floats
    highest: Floats


def curve_of(runs: Sequence[Run], cost: Cost, progress: Measure) -> Curve | None:
    """The seeds' curves, compared at equal cost; None if they have no finite point.

    A seed that converged or stalled keeps its last iterate while the others go on. Any other ending
    cuts the curve off, so that the mean is never one of the luckier seeds alone.
    """
    series, cut = [], np.inf
    for run in runs:
        costs, values = cost.of(run), progress.of(run)
        is_finite = np.isfinite(values)
        if is_finite.any():
            series.append((costs[is_finite], values[is_finite]))
            if not (run.status in _AT_REST and progress.is_of_iterate):
                cut = min(cut, costs[is_finite][-1])
    if not series:
        return None
    if len(series) == 1:
        costs, values = series[0]
        return Curve(costs, values, values, values)
    longest = max((costs for costs, _ in series), key=lambda costs: costs[-1])
    first = max(costs[0] for costs, _ in series)
    grid = np.unique(np.clip(longest, first, max(first, min(cut, longest[-1]))))
    table = np.array([_interpolate(grid, costs, values) for costs, values in series])
    return Curve(grid, table.mean(axis=0), table.min(axis=0), table.max(axis=0))


def _interpolate(grid: Floats, costs: Floats, values: Floats) -> Floats:
    """Along the straight lines of a logarithmic plot, where the values allow it."""
    if (values > 0).all():
        return np.exp(np.interp(grid, costs, np.log(values)))
    return np.interp(grid, costs, values)
