"""What the theorems promise, against runs on small problems."""

import json
from collections import defaultdict

import numpy as np
import pytest

from tests.support.jobs import detvr, run, study
from tests.support.problems import PAPER_METHODS, VARIANCE_REDUCED, generate

pytestmark = pytest.mark.slow

SEEDS, ROUNDS = 5, 600


@pytest.fixture(scope="module")
def errors(tmp_path_factory):
    """Each method's first log, its error in each round as a mean over seeds, and f(x⁰) − f*."""
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(tmp_path_factory.mktemp("guarantees"))
        flags = [*generate((40, 25, 60, 15, 30), features=8).write_shards(), "--tau", 3, "--tol", 0]
        flags += ["--rounds", ROUNDS, "--log-every", 1, "--seed", f"1..{SEEDS}", "--eps-sq", 1]
        flags += ["--horizon", 100]  # A step with which DCGD settles well within the rounds.
        logs = study(*flags, "--method", ",".join([*VARIANCE_REDUCED, "det-cgd", "dcgd"]))
    gap = logs[0]["objective"][0] - min(log["objective"].min() for log in logs)
    by_method = defaultdict(list)
    for log in logs:
        by_method[log["method"]].append(log)
    return {
        method: (same[0], np.mean([log["grad_norm_sq_weighted"] for log in same], axis=0), gap)
        for method, same in by_method.items()
    }


@pytest.mark.parametrize("method", VARIANCE_REDUCED)
def test_a_variance_reduced_method_stays_under_its_bound_and_goes_on(errors, method):
    log, error, gap = errors[method]
    rounds = np.arange(1, ROUNDS + 1)
    shares = np.cumsum(error[:-1]) / rounds / (2 * gap / (log["stepsize_geomean"] * rounds))
    assert 0.25 < shares.max() <= 1  # The bound is near enough to mean something.
    assert error[-100:].mean() < 1e-12 * error[0]


@pytest.mark.parametrize("method", ["det-cgd", "dcgd"])
def test_without_variance_reduction_the_error_levels_off(errors, method):
    _, error, _ = errors[method]
    earlier, later = error[-300:-150].mean(), error[-150:].mean()
    assert 1e-4 * error[0] < later < 0.1 * error[0]
    assert 0.5 < later / earlier < 2


@pytest.mark.parametrize("method", PAPER_METHODS)
def test_a_run_keeps_the_promise_of_its_plan(method):
    flags = [*generate().write_shards(), "--method", method, "--tau", 6, "--eps-sq", 0.1]
    (row,) = json.loads(detvr("plan", *flags, "--shape", "inv", "--format", "json").out)
    rounds = row["promised_rounds"]
    log = run(*flags, "--shape", "inv", "--rounds", rounds, "--tol", 0, "--log-every", 1)
    assert log["grad_norm_sq_weighted"][:-1].mean() <= 0.1
    for name in ("gamma", "stepsize_geomean", "certificate"):
        assert row[name] == log[name]
    assert row["setup_bytes"] == (log["setup_bytes_up"] + log["setup_bytes_down"]) / 4
    assert row["round_bytes_down"] * rounds == log["bytes_down"][-1] / 4
    sent = log["bytes_up"][-1] - log["bytes_up"][0]
    assert row["round_bytes_up"] * rounds == pytest.approx(sent / 4, rel=0.15)
