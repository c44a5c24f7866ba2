"""An objective states the length of x and its start."""

import pickle
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import LogisticRegression

from detvr_mpi import InputError, checks, fit, load_model, parts
from examples.bent import Bent
from tests.support.jobs import ROOT, assert_same_runs, attempt, detvr, read_runs, study
from tests.support.problems import generate
from tests.support.programs.own import Descent, Squares

PROBLEM = generate((40, 40, 40, 40))
D, LAM = PROBLEM.features, PROBLEM.lam
ROWS, LABELS = np.vstack(PROBLEM.matrices), np.concatenate(PROBLEM.labels)
BENT = f"{ROOT}/examples/bent.py:Bent"


def variant(base=Bent, **attributes):
    return type("Variant", (base,), attributes)


def small_fit(objective, rows=ROWS, **options):
    options = {"clients": 4, "split": "contiguous", "lam": LAM, "method": "lbfgs"} | options
    return fit(rows, LABELS, objective=objective, **options)


def pooled_fit(rows):
    """scikit-learn's weights for `Bent`, and the objective there."""
    design = np.hstack([rows.clip(0), rows.clip(None, 0), np.ones((len(rows), 1))])
    strength = 1 / (2 * LAM * len(rows))
    model = LogisticRegression(C=strength, fit_intercept=False, solver="newton-cholesky", tol=1e-12)
    x = model.fit(design, LABELS).coef_[0]
    return x, np.logaddexp(0, -LABELS * (design @ x)).mean() + LAM * x @ x


@pytest.mark.mpi
def test_2d_plus_1_variables_run_over_mpi_and_resume_on_other_ranks():
    methods = ["--objective", BENT, "--method", "adaptive,lbfgs,det-dasha"]
    flags = [*PROBLEM.write_shards(), *methods, "--tol", 1e-12]
    alone = study(*flags)
    for log in alone:
        assert (log["status"], log["features"]) == ("converged", 2 * D + 1)
        assert log["round"][-1] > 4
        assert_allclose(log["x"], pooled_fit(ROWS)[0], atol=1e-5)

    assert attempt(*flags, "--rounds", 4, "--out", "parts.h5", ranks=5).status == 0
    assert [log["status"] for log in read_runs("parts.h5")] == ["max_rounds"] * 3
    outcome = attempt("--resume", "parts.h5", *methods, "--rounds", 10_000, ranks=3)
    assert outcome.status == 0, outcome.err
    assert_same_runs("parts.h5", alone)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["adaptive", "lbfgs"])
@pytest.mark.parametrize("largest", [1e-3, 1e2, 1e4, 1e6])
def test_on_raw_columns_a_converged_model_is_right(method, largest):
    rows = ROWS * np.geomspace(1, largest, D)
    result, (_, least) = small_fit(Bent, rows, method=method, rounds=3000), pooled_fit(rows)
    assert result.status == "converged" or largest > 1e4
    if result.status == "converged":
        assert result.history.objective[-1] - least <= 1e-4 * (np.log(2) - least)


@pytest.mark.parametrize("method", ["adaptive", "lbfgs", "det-marina", "det-cgd", Descent])
@pytest.mark.parametrize("intercept", [False, True])
def test_a_run_starts_at_the_objectives_x0_unless_it_is_given_another(method, intercept):
    start = small_fit(Bent, method=method, rounds=0, intercept=intercept).model
    assert start.weights.tolist() == [0] * 2 * (D + intercept) + [-1]
    x0 = np.linspace(0, 1, len(start.weights))
    given = small_fit(Bent, method=method, rounds=0, intercept=intercept, x0=x0).model
    assert given.weights.tolist() == x0.tolist()


@pytest.mark.parametrize("method", ["adaptive", "lbfgs", "det-dasha"])
def test_the_start_is_the_first_clients_and_costs_its_bytes_once(method):
    """With an entry for each column, the run is that of `x0`, centring and scaling included."""
    own = variant(Squares, initial=lambda self: self.rows[[0]].toarray()[0])
    options = {"rows": ROWS + 50, "method": method, "intercept": True, "rounds": 8}
    stated = small_fit(own, **options)
    given = small_fit(Squares, x0=np.append(ROWS[0] + 50, 1), **options)
    assert stated.history.objective.tolist() == given.history.objective.tolist()
    assert stated.model.predict(ROWS).tolist() == given.model.predict(ROWS).tolist()
    assert stated.ledger.setup_up - given.ledger.setup_up == 4 + 8 * (D + 1)


class Neuron(parts.Objective):
    """v tanh(aᵀw), for x = (w, v). At zero its gradient is zero."""

    def dimension(self):
        return self.rows.shape[1] + 1

    def initial(self):
        return np.full(self.dimension(), 0.1)

    def value(self, x):
        return np.mean((x[-1] * np.tanh(self.rows @ x[:-1]) - self.labels) ** 2)

    def gradient(self, x):
        hidden = np.tanh(self.rows @ x[:-1])
        errors = 2 * (x[-1] * hidden - self.labels) / len(hidden)
        return np.append(x[-1] * (errors * (1 - hidden**2)) @ self.rows, errors @ hidden)


@pytest.mark.parametrize("method", ["adaptive", "lbfgs"])
def test_a_start_takes_a_network_off_its_saddle(method):
    checks.check_gradient(Neuron)
    labels = 3 * np.tanh(ROWS[:, 0] - ROWS[:, 1])
    result = fit(ROWS, labels, clients=4, objective=Neuron, method=method)
    assert result.status == "converged"
    assert_allclose(np.abs(result.model.weights), [1, 1, 0, 0, 0, 0, 0, 3], atol=1e-2)
    assert result.model.intercept == 0


def test_such_a_model_keeps_x_whole_and_refuses_to_score_rows():
    PROBLEM.write_file()
    result = small_fit(Bent, out="log.h5")
    for model in (result.model, load_model("log.h5"), pickle.loads(pickle.dumps(result)).model):
        assert model.weights.tolist() == read_runs("log.h5")[0]["x"].tolist()
        assert repr(model).startswith("<Model: Bent, 15 variables")
        with pytest.raises(InputError, match="no entry for each column"):
            model.predict(ROWS)
    assert "no entry for each column" in detvr("predict", "log.h5", "rows.svm").error()
    with pytest.raises(InputError, match="test cannot score rows"):
        small_fit(Bent, test="rows.svm", out="tested.h5")
    assert not Path("tested.h5").exists()


@pytest.mark.parametrize(
    ("attributes", "words"),
    [
        ({"dimension": lambda self: 0}, r"dimension\(\) is 0, but must be a whole number"),
        ({"dimension": lambda self: 2.5}, r"dimension\(\) is 2.5, but"),
        ({"dimension": lambda self: 10**9}, "from 1 to 100,000,000"),
        ({"dimension": lambda self: self.rows.nnz}, r"is \d+ at one client and \d+ at another"),
        ({"dimension": lambda self: 1 / 0}, "Variant raised ZeroDivisionError"),
        (
            {"initial": lambda self: np.ones(D)},
            r"initial\(\) is .* must be an array of shape \(15,",
        ),
        ({"initial": lambda self: None}, r"initial\(\) is None"),
        ({"initial": lambda self: np.full(15, np.nan)}, r"initial\(\) must be finite"),
    ],
)
def test_a_fault_in_either_is_named(attributes, words):
    with pytest.raises(InputError, match=words):
        small_fit(variant(**attributes))


@pytest.mark.mpi
def test_ranks_that_disagree_on_the_dimension_are_refused():
    Path("odd.py").write_text(
        (ROOT / "tests/support/programs/own.py").read_text()
        + "class Odd(Squares):\n    def dimension(self): return 7 + (len(self.labels) == 9)\n"
    )
    flags = [*generate((9, 30)).write_shards(), "--objective", "odd.py:Odd"]
    assert "is 7 at one client and 8 at another" in attempt(*flags, ranks=3).error()


def test_a_plain_attribute_of_either_name_means_nothing_to_the_job():
    older, plain = small_fit(variant(Squares, dimension=3, initial=1.5)), small_fit(Squares)
    assert older.model.weights.tolist() == plain.model.weights.tolist()


def test_the_checks_take_the_stated_dimension():
    checks.check_objective(Bent)
