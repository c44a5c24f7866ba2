"""A run that says `converged` has f − f* ≤ 10⁻⁴ (f_c − f*), by a direct solve."""

from collections import Counter

import numpy as np
import pytest
from scipy.sparse import random_array
from scipy.special import expit
from sklearn.datasets import load_diabetes, load_svmlight_file, load_wine

from detvr_mpi import InputError, compare, fit, parts
from tests.support.direct import LOSSES, Convex, random_problem
from tests.support.jobs import assert_same_run, study
from tests.support.problems import PAPER_METHODS
from tests.support.raw import RAW, write

pytestmark = pytest.mark.slow

PROMISE = 1e-4
SCALED = ["adaptive", "lbfgs"]


def fits(problem, methods=SCALED, **settings):
    usual = {"clients": 2, "log_every": 0, **problem.settings}
    return compare(problem.matrix, problem.labels, method=methods, **usual | settings)


def missed(problem, result):
    return problem.share_missed(result.model.weights, result.model.intercept)


def assert_converged_and_right(problem, results):
    for result in results:
        assert result.status == "converged", result
        assert missed(problem, result) <= PROMISE, result


@pytest.mark.parametrize("name", RAW)
def test_adaptive_and_lbfgs_converge_on_raw_columns(name):
    assert_converged_and_right(RAW[name], fits(RAW[name], rounds=100))


@pytest.mark.mpi
@pytest.mark.parametrize("name", ["offset", "cubic", "date", "sentinel"])
def test_they_do_on_three_ranks_to_the_same_bits(name):
    flags = [*write(RAW[name]), "--method", "adaptive,lbfgs"]
    for log, alone in zip(study(*flags, ranks=3), study(*flags), strict=True):
        assert log["status"] == "converged"
        assert RAW[name].share_missed(log["x"][:-1], log["x"][-1]) <= PROMISE
        assert_same_run(log, alone)


@pytest.mark.parametrize("name", RAW)
def test_the_papers_methods_are_right_or_say_that_they_are_not(name):
    for method in PAPER_METHODS:
        if name in ("date", "constant") and method.startswith("det-"):
            with pytest.raises(InputError, match="singular"):
                fits(RAW[name], method)
            continue
        (result,) = fits(RAW[name], method, rounds=700)
        if result.status == "converged":
            assert missed(RAW[name], result) <= PROMISE, result
        elif result.status != "diverged":
            assert "method adaptive" in result.advice


@pytest.mark.parametrize(("name", "method"), [("offset", "det-marina"), ("cubic", "adaptive")])
def test_the_gradient_alone_would_stop_too_soon(name, method):
    (early,), (late,) = (fits(RAW[name], method, stop=stop) for stop in ("gradient", "model"))
    norms = early.history.grad_norm_sq
    assert early.status == "converged"
    assert norms[-1] <= 1e-8 * norms[0]
    assert missed(RAW[name], early) > PROMISE
    assert_converged_and_right(RAW[name], [late])


def test_a_column_of_years_costs_at_most_twice_the_bytes_of_a_centred_one():
    (raw,), (centred,) = (fits(RAW[name], "adaptive") for name in ("year-logistic", "year-centred"))
    assert centred.ledger.total < raw.ledger.total <= 2 * centred.ledger.total


@pytest.mark.parametrize("loss", LOSSES)
def test_shifted_and_scaled_problems_are_right_wherever_they_converge(loss):
    endings = Counter()
    for seed in range(40):
        problem = random_problem(seed, loss)
        results = fits(problem, clients=3, rounds=400)
        if problem.matrix.any(axis=0).all():  # Otherwise L's diagonal may have a zero.
            results += fits(problem, "gd", shape="diag", rounds=150)
        for result in results:
            if result.status == "converged":
                assert missed(problem, result) <= PROMISE, (seed, result)
            if result.config["method"] in SCALED and problem.intercept:
                assert result.status == "converged", (seed, result)
            endings[result.config["method"], result.status] += 1
    assert min(endings["gd", "converged"], endings["gd", "max_rounds"]) > 0


class Logistic(parts.Objective):
    """The objective of `Convex`, as a user would write it. Its gap can only be found by trying."""

    def value(self, x):
        return np.logaddexp(0, -self.labels * (self.rows @ x)).mean() + self.lam * x[:-1] @ x[:-1]

    def gradient(self, x):
        slopes = -self.labels * expit(-self.labels * (self.rows @ x))
        return self.rows.T @ slopes / len(slopes) + 2 * self.lam * np.append(x[:-1], 0)


def own_fits(problem):
    even = len(problem.labels) // 2 * 2  # So that the clients weigh as their rows do.
    problem = Convex(problem.matrix[:even], problem.labels[:even], lam=problem.lam)
    settings = {"objective": Logistic, "lam": problem.lam, "intercept": True, "rounds": 300}
    return problem, compare(problem.matrix, problem.labels, method=SCALED, clients=2, **settings)


@pytest.mark.parametrize("name", [name for name in RAW if RAW[name].loss == "logistic"])
def test_an_objective_of_the_users_converges_on_raw_columns(name):
    assert_converged_and_right(*own_fits(RAW[name]))


@pytest.mark.parametrize("seed", [27, 71, 89])
def test_an_objective_whose_rounding_hides_its_fall_is_not_taken_for_converged(seed):
    problem, results = own_fits(random_problem(seed, "logistic"))
    assert all(missed(problem, each) <= PROMISE for each in results if each.status == "converged")


def test_data_too_wide_for_a_bound_is_right_without_a_penalty():
    random = np.random.default_rng(0)
    matrix = random_array((1500, 520), density=0.03, rng=random).toarray()
    matrix[:, 0] = random.integers(2011, 2021, 1500)
    matrix[:, 1] = matrix[:, 0] ** 2
    labels = matrix[:, 2:] @ random.normal(size=518) + (matrix[:, 0] - 2015) ** 2 / 10
    problem = Convex(matrix, labels, "least-squares", 0)
    assert missed(problem, *fits(problem, "lbfgs", stop="gradient")) > PROMISE
    assert_converged_and_right(problem, fits(problem, "lbfgs"))


@pytest.mark.parametrize("split", ["shuffle", "label"])
def test_real_tables_need_no_preparing(split):
    wine, diabetes = load_wine(), load_diabetes(scaled=False)
    for problem in (
        Convex(wine.data, np.where(wine.target == 1, 1.0, -1.0)),
        Convex(wine.data, np.where(wine.target == 1, 1.0, -1.0), "squared-hinge", 1e-2),
        Convex(diabetes.data, diabetes.target, "least-squares", 0),
    ):
        assert_converged_and_right(problem, fits(problem, clients=4, split=split))


def test_the_breast_cancer_file_has_its_known_minimum(real_data):
    matrix, labels = load_svmlight_file(real_data("breast-cancer"))
    problem = Convex(matrix.toarray(), np.where(labels == 4, 1.0, -1.0))
    assert problem.least() == pytest.approx(0.07543685, abs=1e-8)
    assert_converged_and_right(problem, fits(problem, [*SCALED, "det-marina"]))


@pytest.mark.parametrize("method", SCALED)
@pytest.mark.parametrize("name", ["year", "cubic", "income"])
def test_a_run_that_starts_at_its_own_answer_converges(name, method):
    problem = RAW[name]
    (result,) = fits(problem, method, tol=1e-20)
    for _ in range(3):
        (result,) = fits(problem, method, x0=[*result.model.weights, result.model.intercept])
        assert_converged_and_right(problem, [result])


@pytest.mark.parametrize("method", SCALED)
@pytest.mark.parametrize("name", ["date", "income", "sentinel"])
def test_with_the_nonconvex_regulariser_a_run_ends_at_a_local_minimum(name, method):
    matrix, labels = RAW[name].matrix, RAW[name].labels
    result = fit(matrix, labels, method=method, clients=2, intercept=True)
    assert result.status == "converged"
    # The regulariser lies below its tangent in x², so this convex problem bounds f from above.
    weights, value = result.model.weights, result.history.objective[-1]
    problem = Convex(matrix * (1 + weights**2), labels, lam=0.01)
    assert problem.share_missed(weights / (1 + weights**2), result.model.intercept) <= PROMISE
    assert value < problem.least(slice(0))


@pytest.mark.parametrize("unused", [0, 3000])
def test_a_weight_that_the_nonconvex_regulariser_cannot_hold_has_not_converged(unused):
    # Its feature is tiny, so its gradient is too, though it accounts for a third of f_c.
    hidden = np.random.default_rng(0).normal(size=(400, 3))
    problem = Convex(hidden * [1, 30, 1e-6], 3e5 + 4e4 * hidden.sum(axis=1), "least-squares", 0)
    matrix = np.hstack([problem.matrix, np.zeros((400, unused))])
    settings = {"loss": "least-squares", "intercept": True, "clients": 2, "rounds": 100}
    lbfgs = fit(matrix, problem.labels, method="lbfgs", **settings)
    assert lbfgs.status == "converged"
    assert problem.share_missed(lbfgs.model.weights[:3], lbfgs.model.intercept) <= PROMISE
    assert fit(matrix, problem.labels, method="gd", shape="diag", **settings).status == "max_rounds"
