"""Small problems on raw columns, where a small gradient comes long before a right model."""

from pathlib import Path

import numpy as np

from tests.support.direct import Convex
from tests.support.problems import libsvm_text


def _line(positions, labels):
    return Convex(np.array(positions, float)[:, None], np.array(labels, float), "least-squares", 0)


def _cubic():
    positions = np.linspace(-350, -150, 300)
    labels = 3 + 0.2 * positions + 2e-3 * positions**2 + 3e-6 * positions**3
    return Convex(positions[:, None] ** np.arange(1, 4), labels, "least-squares", 0)


def _classes(last_column, slope=0.0):
    """Three standard columns and the given one, each deviation of which adds `slope`."""
    random = np.random.default_rng(0)
    matrix = np.column_stack([random.normal(size=(400, 3)), last_column(random, 400)])
    scores = matrix[:, :3] @ [1.5, -1, 0.5] + 0.3
    if slope:
        scores += slope * (matrix[:, 3] - matrix[:, 3].mean()) / matrix[:, 3].std()
    return Convex(matrix, np.where(scores > random.logistic(size=400), 1.0, -1.0))


def _sentinel(random, rows):
    return np.where(random.random(rows) < 0.05, 999999, random.normal(size=rows))


RAW = {
    "year": _line(range(2011, 2021), range(50, 70, 2)),
    "offset": _line(range(-4, 4), range(999_992, 1_000_008, 2)),
    "cubic": _cubic(),
    "date": _classes(lambda random, rows: random.integers(20240101, 20240132, rows), 1),
    "income": _classes(lambda random, rows: np.rint(random.lognormal(11, 0.6, rows)), 0.3),
    "constant": _classes(lambda random, rows: np.full(rows, 1e6)),
    "sentinel": _classes(_sentinel),
    "year-logistic": _classes(lambda random, rows: random.integers(2019, 2024, rows), 0.7),
    "year-centred": _classes(lambda random, rows: random.integers(-2, 3, rows), 0.7),
}


def write(problem, name="rows.svm"):
    """Write the rows to a file, and return the flags that state the problem on two clients."""
    Path(name).write_text(libsvm_text(problem.matrix, problem.labels))
    objective = ["--loss", problem.loss, "--regulariser", "l2", "--lam", problem.lam]
    return ["--data", name, "--clients", 2, *objective, "--intercept", "--weighting", "rows"]
