"""The matrix stepsize: a model B of the Hessian, learnt from pairs (step, change in gradient).

B is BFGS's model of the losses' Hessian, plus the regulariser's own curvature, which is known. It
is kept as a diagonal and a low-rank term (Byrd, Nocedal and Schnabel's compact form), so no d×d
matrix exists.
"""

import math
from itertools import pairwise

import numpy as np

from detvr_mpi._utils.arrays import Floats

# A pair may lower the curvature along its step to this share, so that B stays well definite.
_DAMPING = 0.1
# A step is rounded in this many blocks. Each cancels the errors before it, and costs an inverse.
_BLOCKS = 6
# The pairs that B keeps, and the numbers that their steps may hold in all: many while that is
# cheap, a usual number while memory lasts, and a few at any size.
_MANY_PAIRS, _USUAL_PAIRS, _FEWEST_PAIRS = 80, 20, 6
_CHEAP, _AFFORDABLE = 2**18, 2**22
# More pairs than twice the dimension and this many say nothing new.
_SPARE_PAIRS = 10


def _most_pairs(dimension: int) -> int:
    pairs = max(_CHEAP // dimension, min(_USUAL_PAIRS, _AFFORDABLE // dimension), _FEWEST_PAIRS)
    return min(_MANY_PAIRS, pairs, _SPARE_PAIRS + 2 * dimension)


class CompactBfgs:
    """B = diag(`diagonal`) − UᵀM⁻¹U, for U = `factors` and M = `middle`."""

    def __init__(self, diagonal: Floats, factors: Floats, middle: Floats) -> None:
        self.diagonal, self._factors = diagonal, factors
        self._middle_inverse = np.linalg.inv(middle)
        # Blocks of coordinates that shrink towards the end, and for each the matrix of Woodbury's
        # identity for the part of B from that block on.
        edges = np.unique(np.rint(len(diagonal) * (1 - np.linspace(1, 0, _BLOCKS + 1) ** 2)))
        self._blocks = []
        for start, stop in reversed(list(pairwise(edges.astype(int)))):
            part = factors[:, start:stop] / np.sqrt(diagonal[start:stop])
            middle = middle - part @ part.T
            self._blocks.append((slice(start, stop), np.linalg.inv(middle)))
        self._blocks.reverse()

    def times(self, vector: Floats) -> Floats:
        low_rank = self._middle_inverse @ (self._factors @ vector) @ self._factors
        return self.diagonal * vector - low_rank

    def solve(self, vector: Floats) -> Floats:
        """B⁻¹ times the vector."""
        weights = self._blocks[0][1] @ (self._factors @ (vector / self.diagonal))
        return (vector + weights @ self._factors) / self.diagonal

    def nearest(self, target: Floats) -> Floats:
        """Whole numbers that are near the target in the norm of B.

        Blocks are rounded in turn, and each first moves so as to cancel the errors before it. That
        steers the error away from the directions of high curvature, at no cost in bytes.
        """
        whole = np.empty_like(target)
        errors = np.zeros(len(self._factors))
        for block, inverse in self._blocks:
            factors = self._factors[:, block]
            whole[block] = np.rint(
                target[block] + inverse @ errors @ factors / self.diagonal[block]
            )
            errors += factors @ (whole[block] - target[block])
        return whole


class Curvature:
    """What is known of the losses' Hessian. Where no pair speaks, it is `level` · `shape`."""

    def __init__(self, shape: Floats, level: float, steps: Floats, changes: Floats) -> None:
        self.shape, self.level, self.steps, self.changes = shape, level, steps, changes

    def model(self, known: Floats) -> CompactBfgs:
        """B, with the diagonal `known` added."""
        prior = self.level * self.shape
        factors = np.vstack([self.steps, self.changes])
        weighted = factors[: len(self.steps)]
        weighted *= prior
        products = self.steps @ self.changes.T
        lower = np.tril(products, -1)
        middle = np.block(
            [[weighted @ self.steps.T, lower], [lower.T, -np.diag(products.diagonal())]]
        )
        return CompactBfgs(prior + known, factors, middle)

    def learn(self, step: Floats, change: Floats, foreseen: Floats, fall: float) -> None:
        """Take in a pair, for which the model had `foreseen` another change.

        One with too little curvature is drawn towards that (Powell's damping), so B stays definite.
        The level falls by the factor `fall` at most.
        """
        length = np.linalg.norm(step)
        step, change, foreseen = step / length, change / length, foreseen / length
        met, expected = step @ change, step @ foreseen
        if met < _DAMPING * expected:
            change = foreseen + (change - foreseen) * (1 - _DAMPING) * expected / (expected - met)
        # The geometric mean of the two Barzilai–Borwein curvatures.
        level = math.sqrt(change @ (change / self.shape) / (step @ (self.shape * step)))
        if step @ change > 0 and 0 < level < math.inf:
            self.level = max(level, self.level / fall)
            self.keep(_most_pairs(len(step)) - 1)
            self.steps = np.vstack([self.steps, step])
            self.changes = np.vstack([self.changes, change])

    def keep(self, pairs: int) -> None:
        """Forget all but the newest pairs."""
        first = max(0, len(self.steps) - pairs)
        self.steps, self.changes = self.steps[first:], self.changes[first:]
