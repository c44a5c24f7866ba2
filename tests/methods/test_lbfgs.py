"""The baseline is SciPy's own L-BFGS-B on scaled features, evaluation for evaluation."""

import h5py
import numpy as np
import pytest
from scipy.optimize import _lbfgsb, minimize

from detvr_mpi.methods import scipy_lbfgs
from tests.support.jobs import assert_same_run, attempt, read_log, run
from tests.support.problems import build_objective, generate

PROBLEM = generate(sizes=(90, 60, 47, 29), features=15)
PROBLEM.lam = 0.01
CLIENTS, FEATURES = 4, 15


@pytest.fixture
def flags():
    return [*PROBLEM.write_shards(), "--method", "lbfgs", "--log-every", 1]


def test_it_evaluates_the_points_that_scipy_does(flags):
    assert attempt(*flags, "--tol", 0, "--rounds", 29, "--out", "log.h5").status == 0
    log = read_log("log.h5")
    with h5py.File("log.h5") as file:
        scales = 2.0 ** file["runs/000-lbfgs/checkpoint/scaling_exponents"][()]
    assert len(set(scales)) > 1, "no feature was scaled"
    objective = build_objective(PROBLEM.shards(), lam=PROBLEM.lam)
    seen = []

    def evaluate(scaled):
        values, gradients = objective.values_and_gradients(scaled / scales)
        seen.append(values.mean())
        return values.mean(), gradients.mean(axis=0) / scales

    options = {"ftol": 0, "gtol": 0, "maxfun": 30}
    minimize(evaluate, np.zeros(FEATURES), jac=True, method="L-BFGS-B", options=options)
    assert (np.diff(seen[:30]) > 0).any(), "no trial failed, so the line search went untested"
    np.testing.assert_allclose(log["objective"], np.minimum.accumulate(seen)[:30], rtol=1e-14)


def test_it_stalls_where_the_value_no_longer_shows_a_decrease(flags):
    assert "stalled" in attempt(*flags, "--tol", 1e-40, "--regulariser", "l2").error(status=4)


@pytest.mark.parametrize(("values", "size"), [("float64", 8), ("float32", 4)])
def test_an_evaluation_costs_a_value_and_two_vectors(flags, values, size):
    log = run(*flags, "--values", values)
    assert log["status"] == "converged"
    assert log["broadcasts"] == log["round"][-1] + 1
    assert (log["bytes_up"] == (log["round"] + 1) * CLIENTS * (8 + size * FEATURES)).all()
    assert (log["bytes_down"] == log["round"] * CLIENTS * size * FEATURES).all()


@pytest.mark.parametrize("values", ["float64", "float32"])
def test_it_resumes_from_any_round_even_within_a_line_search(flags, values):
    flags += ["--values", values, "--tol", 0]
    whole = run(*flags, "--rounds", 40)
    failed_trial = int(np.flatnonzero(np.diff(whole["objective"]) == 0)[0]) + 1
    assert attempt(*flags, "--rounds", 0, "--out", "parts.h5").status == 0
    for rounds in (failed_trial, failed_trial + 12, 40):
        assert attempt("--resume", "parts.h5", "--rounds", rounds).status == 0
    assert_same_run(whole, read_log("parts.h5"), but=["monitor_bytes"])


@pytest.mark.parametrize("fault", ["other arguments", "other steps"])
def test_a_scipy_whose_private_routine_has_changed_is_refused(flags, monkeypatch, fault):
    if fault == "other arguments":
        monkeypatch.setattr(_lbfgsb, "setulb", lambda: None)
    else:
        monkeypatch.setattr(scipy_lbfgs, "_EVALUATE", scipy_lbfgs._NEW_ITERATE)
        monkeypatch.setattr(scipy_lbfgs, "_NEW_ITERATE", -1)
    scipy_lbfgs.check_scipy.cache_clear()
    message = attempt(*flags).error()
    assert "lbfgs cannot drive the L-BFGS-B of SciPy" in message
    assert "--method adaptive" in message


def test_values_that_need_a_compressor_are_refused(flags):
    message = attempt(*flags, "--values", "bits:4").error()
    assert "lbfgs sends float64 or float32" in message


@pytest.mark.parametrize(
    ("name", "lam", "evaluations", "objective"),
    [
        ("mushrooms", 0.3, 9, 0.5351971425962707),
        ("mushrooms", 0.01, 37, 0.07342418754171401),
        ("splice", 0.001, 34, 0.3657223524029366),
    ],
)
def test_it_matches_a_dense_computation(real_data, name, lam, evaluations, objective):
    flags = ["--data", real_data(name), "--split", "contiguous", "--lam", lam]
    log = run(*flags, "--method", "lbfgs", "--stop", "gradient")
    assert log["broadcasts"] == evaluations
    assert log["objective"][-1] == pytest.approx(objective, rel=1e-8)
