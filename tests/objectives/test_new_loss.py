"""A loss is one class in one table. This one has no C twin, and no bound on its curvature."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import xlogy
from sklearn.linear_model import PoissonRegressor

from detvr_mpi import InputError, fit, load_log
from detvr_mpi.datasets.conventions import Labels
from detvr_mpi.objectives.losses import LOSSES, Link, Loss
from tests.objectives.test_objectives import Kind
from tests.support.contracts import check_objective
from tests.support.jobs import detvr
from tests.support.problems import Dense

RANDOM = np.random.default_rng(0)
ROWS = RANDOM.normal(size=(400, 4)) * [1, 0.1, 30, 1] + [0, 0, 2000, 0]
COUNTS = RANDOM.poisson(np.exp(1 + (ROWS - ROWS.mean(axis=0)) @ [0.5, -3, 0.01, 0]))


class Counts(Loss):
    """Half of Poisson's deviance."""

    name = "counts"
    labels = Labels(classes=False, numbers=True, least=0)
    link = Link("log", np.exp)

    def values(self, scores, labels):
        return np.exp(scores) - labels * (1 + scores) + xlogy(labels, labels)

    def slopes(self, scores, labels):
        return np.exp(scores) - labels

    def curvatures(self, scores, labels):
        return np.exp(scores)

    def reaches(self, scores, labels):
        return np.ones_like(scores)


@pytest.fixture(autouse=True)
def _in_the_table(monkeypatch):
    monkeypatch.setitem(LOSSES, Counts.name, Counts())


def fit_counts(counts=COUNTS, **options):
    settings = {"method": "adaptive", "regulariser": "l2", "intercept": True, "clients": 4}
    return fit(ROWS, counts, loss="counts", **settings | options)


@pytest.mark.parametrize("method", ["adaptive", "lbfgs"])
@pytest.mark.parametrize("counts", [COUNTS, COUNTS.clip(0, 1)], ids=["counts", "zero or one"])
def test_it_fits_scikit_learns_model_and_predicts_through_its_link(method, counts):
    result = fit_counts(counts, method=method, tol=1e-14, out="log.h5")
    theirs = PoissonRegressor(alpha=0.02, solver="newton-cholesky", tol=1e-12).fit(ROWS, counts)
    assert result.status == "converged"
    assert_allclose(result.model.predict(ROWS), theirs.predict(ROWS), rtol=1e-3)
    assert "numpy" in load_log("log.h5").attributes["kernel"]

    Dense([ROWS], [counts]).write_file()
    lines = detvr("predict", "log.h5", "rows.svm", "--no-header").out.split()
    assert_allclose(np.array(lines, float), result.model.predict(ROWS))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"method": "det-dasha"}, "the counts loss has none; use method lbfgs or adaptive"),
        ({"counts": COUNTS - 1}, "has the label -1, but the counts loss takes none below 0"),
        ({"positive_label": 1}, "has no classes, so leave out positive_label"),
    ],
)
def test_what_it_says_of_itself_is_heeded(options, words):
    with pytest.raises(InputError, match=words):
        fit_counts(**options)


def test_it_passes_the_checks_on_every_objective():
    kind = Kind("counts", "l2", intercept=True)
    check_objective(kind.build(kind.problem()))


def test_the_help_names_it():
    assert ", ".join(LOSSES) in " ".join(detvr("run", "--help").out.split())
