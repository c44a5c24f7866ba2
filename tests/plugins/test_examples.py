"""The example parts: each against plain NumPy, and through every stage of a job."""

import runpy
import shutil
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

from detvr_mpi import checks, compare, fit, load_log
from tests.support.jobs import (
    ROOT,
    assert_same_run,
    attempt,
    detvr,
    read_log,
    read_runs,
    run,
    study,
)
from tests.support.problems import generate

pytestmark = pytest.mark.slow

EF21 = "examples/ef21.py:EF21"
HUBER = "examples/huber.py:Huber"
SIGNS = "examples/signs.py:Signs"
ALL = ["--objective", HUBER, "--compressor", SIGNS, "--method", f"{EF21},det-dasha"]
PROBLEM = generate()
CLIENTS, FEATURES = 4, 7


@pytest.fixture(autouse=True)
def shards(_own_folder):
    shutil.copytree(ROOT / "examples", "examples")
    return PROBLEM.write_shards()


def part(text):
    file, name = text.split(":")
    return runpy.run_path(file)[name]


def test_the_examples_pass_the_checks():
    checks.check_objective(part(HUBER)(delta=0.3))
    checks.check_compressor(part(SIGNS), features=4, rounds=2)
    checks.check_compressor(part("examples/ef21.py:TopK"), rounds=1)


@pytest.mark.parametrize("tau", [2, FEATURES])
def test_ef21_follows_its_paper(shards, tau):
    log = run(*shards, "--method", EF21, "--tau", tau, "--rounds", 25)

    matrices, alpha = PROBLEM.smoothness(), tau / FEATURES
    theta = 1 - np.sqrt(1 - alpha)
    quadratic_mean = np.sqrt(np.mean(np.linalg.eigvalsh(matrices)[:, -1] ** 2))
    largest = np.linalg.eigvalsh(matrices.mean(axis=0))[-1]
    gamma = 1 / (largest + quadratic_mean * np.sqrt((1 - alpha) / theta / theta))
    assert_allclose(log["gamma"], gamma, rtol=1e-12)

    x, estimates = np.zeros(FEATURES), np.zeros((CLIENTS, FEATURES))
    for _ in range(25):
        errors = PROBLEM.gradients(x) - estimates
        estimates += errors * (abs(errors) >= np.sort(abs(errors))[:, [-tau]])
        x -= gamma * estimates.mean(axis=0)
    assert_allclose(log["x"], x, rtol=1e-10)
    assert log["bytes_up"].tolist() == [CLIENTS * 9 * tau * (k + 1) for k in range(26)]
    assert log["bytes_down"].tolist() == [CLIENTS * 8 * FEATURES * k for k in range(26)]


@pytest.mark.parametrize("shape", ["identity", "diag", "inv", "lowrank:2"])
@pytest.mark.parametrize("certificate", ["exact", "scalar"])
def test_ef21_descends_to_the_tolerance_under_any_shape(shards, shape, certificate):
    flags = ["--shape", shape, "--certificate", certificate, "--tau", 4, "--tol", 1e-6]
    log = run(*shards, "--method", EF21, *flags, "--log-every", 0)
    assert log["status"] == "converged"
    assert log["round"][-1] < 1000
    assert log["config"]["whiten"] == (shape != "identity")


@pytest.mark.parametrize("intercept", [False, True])
def test_huber_finds_the_pooled_minimum_of_a_regression(intercept):
    random = np.random.default_rng(0)
    matrix = random.normal(size=(50, 3))
    labels = matrix @ [1, -2, 3] + 4 + random.standard_cauchy(50)
    whole = np.c_[matrix, np.ones(50)] if intercept else matrix

    def pooled(x):
        errors = abs(whole @ x - labels)
        return np.where(errors < 2, errors**2 / 2, 2 * errors - 2).mean() + 0.1 * (x @ x)

    options = {"clients": 7, "weighting": "rows", "intercept": intercept, "lam": 0.1, "tol": 1e-14}
    result = fit(matrix, labels, objective=part(HUBER)(delta=2), **options)
    best = minimize(pooled, np.zeros(whole.shape[1]), tol=1e-9)
    assert_allclose(result.history.objective[-1], best.fun, rtol=1e-10)
    assert_allclose(result.model.predict(matrix), whole @ best.x, atol=1e-4)
    assert result.config["objective"] == "Huber(delta=2)"


@pytest.mark.parametrize("method", ["det-marina", "det-dasha --whiten", "det-cgd2-vr", "marina"])
def test_signs_converge_under_their_certificate(shards, method):
    log = run(*shards, "--compressor", SIGNS, "--method", *method.split(), "--tol", 1e-6)
    assert log["status"] == "converged"
    assert_allclose(log["certificate"], 1)
    assert np.diff(log["bytes_up"][:50]).min() == CLIENTS * (8 + 1)


@pytest.mark.mpi
def test_the_examples_give_the_same_bits_on_any_ranks_and_after_a_resume(shards):
    flags = [*shards, *ALL, "--shape", "inv", "--tau", 3]
    assert attempt(*flags, "--rounds", 7, "--out", "log.h5", ranks=4).status == 0
    assert attempt("--resume", "log.h5", *ALL, "--rounds", 20, ranks=3).status == 0
    for whole, resumed in zip(study(*flags, "--rounds", 20), read_runs("log.h5"), strict=True):
        assert_same_run(whole, resumed, but=["monitor_bytes"])


def test_a_class_gives_the_bits_of_its_file(shards):
    texts = {"objective": HUBER, "compressor": SIGNS, "method": [EF21, "det-dasha"]}
    classes = {"objective": part(HUBER), "compressor": part(SIGNS)()}
    classes["method"] = [part(EF21), "det-dasha"]
    named, given = (compare(shards="shards", rounds=9, **each) for each in (texts, classes))
    assert len(named) == len(given) == 2
    for one, other in zip(named, given, strict=True):
        assert one.model.weights.tobytes() == other.model.weights.tobytes()
        assert one.ledger.rounds_up == other.ledger.rounds_up


def test_a_log_is_read_drawn_and_used_without_the_code(shards):
    flags = [*shards, *ALL, "--rounds", 20, "--test", shutil.copy("shards/client1", "test")]
    assert "test       accuracy" in attempt(*flags, "--out", "log.h5").out
    shutil.rmtree("examples")
    assert [each.name for each in load_log("log.h5").runs] == ["000-EF21", "001-det-dasha"]
    assert "EF21" in detvr("summary", "log.h5").out
    assert detvr("plot", "log.h5", "--out", "plot.svg").status == 0
    assert "EF21" in Path("plot.svg").read_text()
    predicted = detvr("predict", "log.h5", "shards/client1", "--run", "EF21")
    assert set(predicted.out.split()) == {"label", "+1", "-1"}


def test_a_log_with_no_name_given_is_named_for_the_class(shards):
    assert attempt(*shards, "--method", EF21, "--rounds", 1).status == 0
    (path,) = Path("runs").glob("*-EF21-*.h5")
    assert read_log(path)["config"]["method"] == EF21
