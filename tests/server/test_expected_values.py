"""Real data against `expected_values.json`, whose figures were computed apart, in dense float64."""

import json
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from sklearn.datasets import load_svmlight_file

from detvr_mpi.server.stepsize_setup import StepsizeCache
from detvr_mpi.stepsizes.minima import least_value
from tests.support.jobs import DATA, run, study
from tests.support.problems import Dense, build_objective

pytestmark = pytest.mark.slow

CASES = json.loads((DATA / "expected_values.json").read_text())
FIGURES = {"gamma", "stepsize_geomean", "certificate", "momentum"}


def close_to(value):
    return pytest.approx(value, rel=1e-8, abs=0)


@pytest.fixture(params=CASES, ids="{0[data]}-{0[clients]}-{0[lam]}".format)
def case(request):
    return request.param


@pytest.fixture
def flags(case, real_data):
    names = ("features", "clients", "split", "lam", "tau", "p")
    return ["--data", real_data(case["data"]), *(f"--{name}={case[name]}" for name in names)]


def test_objective_and_gradient(case, flags, kernel):
    np.save("x0.npy", np.full(case["features"], case["features"] ** -0.5))
    log = run(*flags, "--x0", "x0.npy", "--rounds", 0)
    assert log["objective"][0] == close_to(case["objective_at_ones_over_sqrt_d"])
    assert log["grad_norm_sq"][0] == close_to(case["grad_norm_sq_at_ones_over_sqrt_d"])


def test_smoothness_matrix(case, flags, kernel):
    # With p = 1 nothing is compressed, so D is I/λmax(L) or L⁻¹.
    scalar, inverse = (
        run(*flags, "--p", 1, "--shape", shape, "--rounds", 0) for shape in ("identity", "inv")
    )
    assert 1 / scalar["gamma"] == close_to(case["lambda_max_L"])
    assert 1 / inverse["stepsize_geomean"] == close_to(case["geomean_L"])


def test_every_stepsize(case, flags, monkeypatch):
    """Given the same Δ*, even those that depend on it agree to 1e-8."""
    monkeypatch.setattr(StepsizeCache, "_delta_star", lambda _: case["delta_star_estimate"])
    tables, expectations = [], []
    for entry in case["stepsizes"]:
        expectations.append({name: entry[name] for name in FIGURES if name in entry})
        settings = [f"{name} = {json.dumps(entry[name])}" for name in entry.keys() - FIGURES]
        tables.append("\n".join(["[[runs]]", *settings]).replace("rounds =", "horizon ="))
    Path("study.toml").write_text("\n".join(tables))
    logs = study(*flags, "--study", "study.toml", "--rounds", 0)
    assert len(logs) == 26
    for log, expected in zip(logs, expectations, strict=True):
        assert {name: log[name] for name in expected} == close_to(expected), log["config"]


def test_delta_star(case, flags):
    found = run(*flags, "--method", "dcgd", "--rounds", 0)["delta_star"]
    if case["lam"] == 0.01 and found != pytest.approx(case["delta_star_estimate"], rel=1e-3):
        assert found == pytest.approx(case["delta_star_estimate"], rel=1e-2)
        pytest.xfail("rounding decides this figure to more than 1e-3, as the next test shows")
    assert found == pytest.approx(case["delta_star_estimate"], rel=1e-3)


def test_at_a_small_lam_rounding_decides_which_local_minimum_a_client_finds(real_data):
    matrix, labels = load_svmlight_file(real_data("a1a"), n_features=123)
    client = build_objective(Dense([matrix[:81].toarray()], [labels[:81]]).shards(), lam=0.01)

    def shifted(shift, x):
        return client.values(x + shift)[0], client.gradients(x + shift)[0]

    shifts = 1e-16 * np.random.RandomState(0).normal(size=(8, 123))
    minima = [least_value(partial(shifted, shift), 123) for shift in shifts]
    assert np.ptp(minima) / 20 > 1e-3 * CASES[2]["delta_star_estimate"]


@pytest.mark.parametrize("method", ["det-marina", "det-dasha --whiten", "det-cgd2-vr"])
def test_run_reaches_the_local_minimum(case, flags, method):
    log = run(*flags, "--method", *method.split(), "--tol", 1e-12, "--rounds", 200_000)
    assert log["status"] == "converged"
    assert log["objective"][-1] == close_to(case["local_minimum_from_zero"])
