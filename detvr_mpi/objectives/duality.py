"""A client's part in bounding f − f* by a point of the dual problem.

The losses' slopes at x are such a point but for the gradient that they leave. A step that changes a
row's score by Δ changes its slope by about its curvature h times Δ, so the slopes that Newton's step
foresees leave none. If a loss can have each of those, f − f* ≤ gᵀH⁻¹g. A row whose loss cannot is
dropped: it is given the slope 0, which adds its loss to the bound, and the step is found again.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from detvr_mpi.arrays import Floats, pack_triangle
from detvr_mpi.objectives.linear import LinearObjective

_EPSILON = np.finfo(np.float64).eps
# The numbers in a dense block of rows.
_BLOCK = 2**20


def label_moments(objective: LinearObjective) -> Floats:
    """The mean and the variance of each client's labels, shape (n, 2)."""
    shards = objective.shards
    labels = np.split(shards.rows.labels, shards.client_starts[1:-1])
    return np.array([(each.mean(), each.var()) for each in labels])


class DualPoint:
    """The rows of one client at x. Sums are weighted as in f_i, and leave out the regulariser."""

    def __init__(self, client: LinearObjective, x: Floats) -> None:
        self._client, self._rows, self._x = client, client.shards.rows, x
        self._share = 1 / (client.rows_per_client or len(self._rows))
        self._scores = self._times(x, self._rows.entries)
        self._slopes = self._share * self._of_rows(client.loss.slopes)
        self._curvatures = self._share * self._of_rows(client.loss.curvatures)
        self._centres = np.zeros(client.features)

    def gradient_rounding(self) -> float:
        """The norm of the error that rounding x and the scores to float64 can cause in ∇f_i."""
        sizes = np.abs(self._rows.entries)
        errors = self._curvatures * self._times(np.abs(self._x), sizes) + np.abs(self._slopes)
        return float(_EPSILON * np.linalg.norm(self._sums(errors, sizes)))

    def intercept_column(self) -> Floats:
        """The least reach of any row, and then the Hessian's column for the intercept."""
        reach = self._of_rows(self._client.loss.reaches).min()
        return np.append(reach, self._sums(self._curvatures, self._rows.entries))

    def factor(self, centres: Floats) -> Floats:
        """The gradient, and then the triangle of an R with RᵀR = H, for rows less `centres`.

        H itself would have half the digits for features that are nearly dependent.
        """
        self._centres, features = centres, len(centres)
        gradient, factor = np.zeros(features), np.zeros((features, features))
        for rows, block in self._blocks():
            gradient += self._slopes[rows] @ block
            block *= np.sqrt(self._curvatures[rows, None])
            factor = np.linalg.qr(np.vstack([factor, block]), "r")
        return np.append(gradient, pack_triangle(factor))

    def drop_beyond_reach(self, step: Floats) -> tuple[float, float]:
        """The number and the loss of the rows that a step for the last `factor` has just dropped."""
        changes = np.concatenate([block @ step for _, block in self._blocks()])
        is_within = np.abs(changes) <= self._of_rows(self._client.loss.reaches)
        dropped = np.flatnonzero(~is_within & (self._curvatures > 0))
        self._slopes[dropped] = self._curvatures[dropped] = 0
        return len(dropped), self._share * self._of_rows(self._client.loss.values)[dropped].sum()

    def _of_rows(self, function: Any) -> Floats:
        return function(self._scores, self._rows.labels)

    def _owners(self) -> Any:
        return np.repeat(np.arange(len(self._rows)), self._rows.lengths)

    def _times(self, x: Floats, entries: Floats) -> Floats:
        products = np.bincount(self._owners(), entries * x[self._rows.columns], len(self._rows))
        return products + (x[-1] if self._client.intercept else 0.0)

    def _sums(self, weights: Floats, entries: Floats) -> Floats:
        terms, width = entries * weights[self._owners()], self._client.shards.features
        sums = np.bincount(self._rows.columns, terms, width).astype(np.float64)
        return np.append(sums, weights.sum()) if self._client.intercept else sums

    def _blocks(self) -> Iterator[tuple[slice, Floats]]:
        count, features = len(self._rows), len(self._centres)
        for first in range(0, count, height := max(_BLOCK // features, features)):
            rows = self._rows.take(np.arange(first, min(first + height, count)))
            block = np.zeros((len(rows), features))
            block[:, self._client.shards.features :] = 1
            block[np.repeat(np.arange(len(rows)), rows.lengths), rows.columns] = rows.entries
            yield slice(first, first + height), block - self._centres
