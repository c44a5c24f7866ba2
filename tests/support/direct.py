"""Convex problems on raw columns, and their minima by a direct solve apart from our code."""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit

LOSSES = ("logistic", "squared-hinge", "least-squares")


def _terms(loss, scores, labels):
    """Each row's loss, and its first and second derivatives."""
    if loss == "least-squares":
        return (scores - labels) ** 2 / 2, scores - labels, np.ones_like(scores)
    margins = labels * scores
    if loss == "squared-hinge":
        short = np.maximum(1 - margins, 0)
        return short**2, -2 * labels * short, 2.0 * (short > 0)
    wrong = expit(-margins)
    return np.logaddexp(0, -margins), -labels * wrong, wrong * expit(margins)


def _newton(loss, matrix, labels, ridges):
    """The least of the mean loss plus Σ ridges · x², by Newton's method with halved steps."""

    def value(x):
        return _terms(loss, matrix @ x, labels)[0].mean() + ridges @ x**2

    x = np.zeros(matrix.shape[1])
    for _ in range(200):
        _, slopes, bends = _terms(loss, matrix @ x, labels)
        roots = np.sqrt((bends + 1e-14) / len(labels))
        system = np.vstack([roots[:, None] * matrix, np.diag(np.sqrt(2 * ridges))])
        target = np.append(slopes / len(labels) / roots, np.sqrt(2 * ridges) * x)
        norms = np.linalg.norm(system, axis=0)
        step = np.linalg.lstsq(system / norms, target, rcond=1e-13)[0] / norms
        trials = (x - step / 2**halvings for halvings in range(60))
        if (better := next((each for each in trials if value(each) < value(x)), None)) is None:
            break
        x = better
    return value(x)


@dataclass
class Convex:
    """The mean loss of the rows plus λ‖w‖²."""

    matrix: np.ndarray
    labels: np.ndarray
    loss: str = "logistic"
    lam: float = 1e-4
    intercept: bool = True

    @property
    def settings(self):
        given = {"loss": self.loss, "lam": self.lam, "intercept": self.intercept}
        return {"regulariser": "l2", "weighting": "rows", **given}

    def value(self, weights, intercept):
        wide = np.longdouble
        scores = self.matrix.astype(wide) @ np.asarray(weights, wide) + wide(intercept)
        losses = _terms(self.loss, scores, self.labels.astype(wide))[0]
        return float(losses.mean() + self.lam * np.sum(np.square(weights)))

    def least(self, columns=slice(None)):
        matrix, labels = self.matrix[:, columns], self.labels
        matrix = matrix - self.intercept * np.median(matrix, axis=0)
        matrix = matrix[:, matrix.any(axis=0)]
        ridges = np.full(matrix.shape[1], float(self.lam))
        if self.intercept:
            matrix, ridges = np.column_stack([matrix, np.ones(len(labels))]), np.append(ridges, 0)
            if self.loss == "least-squares":
                labels = labels - np.median(labels)
        if not matrix.size:
            return _terms(self.loss, 0 * labels, labels)[0].mean()
        return _newton(self.loss, matrix, labels, ridges)

    def share_missed(self, weights, intercept):
        """f − f* over f_c − f*, which a converged run promises to keep within 10⁻⁴."""
        least = self.least()
        return (self.value(weights, intercept) - least) / (self.least(slice(0)) - least)


def random_problem(seed, loss):
    """Columns and labels are shifted and scaled by up to 10⁹ either way, keeping six digits.

    Some columns are correlated, constant, repeated, mostly zero, or have a few huge entries.
    """
    random = np.random.default_rng([seed, LOSSES.index(loss)])
    rows, features = random.integers(40, 300), random.integers(1, 9)

    def moved(values):
        scale = 10 ** random.uniform(-9, 9) if random.random() < 0.6 else 1.0
        shift = min(10 ** random.uniform(-9, 9), 1e9 * scale) * random.choice([0, 1, 1, -1])
        return shift + scale * values

    hidden = random.normal(size=(rows, features))
    scores = hidden @ random.normal(size=features) + random.normal()
    columns = [moved(hidden[:, 0])]
    for own in hidden.T[1:]:
        kind = random.choice(["plain", "correlated", "rare", "outliers"], p=[0.5, 0.3, 0.1, 0.1])
        if kind == "rare":
            columns.append(own * (random.random(rows) < 0.1) * 10 ** random.uniform(-9, 9))
        elif kind == "outliers":
            columns.append(np.where(random.random(rows) < 0.03, 999999, own))
        elif kind == "correlated":
            columns.append(moved(hidden[:, 0] + 10 ** random.uniform(-3, 0) * own))
        else:
            columns.append(moved(own))
    if random.random() < 0.3:
        columns.append(moved(np.ones(rows)))
    if random.random() < 0.3:
        columns.append(columns[random.integers(len(columns))])
    if loss == "least-squares":
        labels = moved(scores + random.choice([0, 0.01, 1]) * random.normal(size=rows))
    else:
        labels = np.where(scores > random.logistic(size=rows), 1.0, -1.0)
        labels[:2] = 1, -1
    lam, intercept = random.choice([0, 1e-8, 1e-4, 1e-2]), bool(random.random() < 0.8)
    return Convex(np.column_stack(columns), labels, loss, float(lam), intercept)
