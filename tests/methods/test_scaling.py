"""The coordinates of `adaptive` and `lbfgs`: the features that occur, centred and scaled."""

import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from detvr_mpi import fit, load_model
from detvr_mpi.methods.scaling.coordinates import Centring
from detvr_mpi.methods.scaling.messages import INDEX_SIZE, decode_indices, encode_indices
from detvr_mpi.methods.scaling.objectives import centred
from tests.support.jobs import assert_same_run, attempt, read_log, run
from tests.support.problems import build_objective, generate
from tests.support.raw import RAW, write

SCALED = ["adaptive", "lbfgs"]
PLACES = np.sort(np.random.default_rng(0).choice(2**24, 7, replace=False))


@given(st.sets(st.integers(0, 10**8), min_size=1))
def test_indices_survive_their_coding(indices):
    message = encode_indices(np.array(sorted(indices)))
    assert decode_indices(message).tolist() == sorted(indices)
    assert len(message) <= INDEX_SIZE * len(indices)


def test_centring_is_a_change_of_variables_that_fills_only_its_own_columns():
    shards = generate().shards()
    objective = build_objective(shards, loss="least-squares", lam=0.1, intercept=True)
    centring = Centring.decode(Centring(np.array([1, 4]), np.array([3.0, -20.0]), 7.0).encode())
    moved, y = centred(objective, centring), np.random.default_rng(0).normal(size=8)
    x = centring.model_point(y)
    assert moved.values(y) == pytest.approx(objective.values(x))
    assert centring.model_gradient(moved.gradients(y)) == pytest.approx(objective.gradients(x))
    assert centring.centred_point(x) == pytest.approx(y)
    before, after = (np.bincount(each.rows.columns) for each in (shards, moved.shards))
    assert np.flatnonzero(after - before).tolist() == [1, 4]


@pytest.mark.parametrize("method", SCALED)
def test_the_log_has_the_objective_and_gradient_of_the_users_own_weights(method):
    problem = RAW["year-logistic"]
    log = run(*write(problem), "--method", method, "--rounds", 3)
    weights, intercept = log["x"][:-1], log["x"][-1]
    assert log["objective"][-1] == pytest.approx(problem.value(weights, intercept), rel=1e-10)
    slopes = -problem.labels / (1 + np.exp(problem.labels * (problem.matrix @ weights + intercept)))
    gradient = [*slopes @ problem.matrix / len(slopes) + 2 * problem.lam * weights, slopes.mean()]
    assert log["grad_norm_sq"][-1] == pytest.approx(np.sum(np.square(gradient)), rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("method", SCALED)
@pytest.mark.parametrize("name", ["cubic", "date"])
def test_a_centred_run_resumes_to_the_same_end(method, name):
    flags = [*write(RAW[name]), "--method", method]
    assert attempt(*flags, "--rounds", 0, "--out", "parts.h5").status == 0
    for rounds in (3, 10_000):
        assert attempt("--resume", "parts.h5", "--rounds", rounds).status == 0
    assert_same_run(run(*flags), read_log("parts.h5"), but=["monitor_bytes"])


@pytest.fixture
def hashed():
    """The flags of a problem with seven features, and of the same spread over 2²⁴."""
    problem = generate()
    narrow = problem.write_file()
    lines = [line.split() for line in Path("rows.svm").read_text().splitlines()]
    Path("hashed.svm").write_text(
        "".join(
            " ".join([label, *(f"{PLACES[int(pair[0]) - 1]}{pair[1:]}" for pair in pairs)]) + "\n"
            for label, *pairs in lines
        )
    )
    return narrow, ["--data", "hashed.svm", "--lam", problem.lam]


@pytest.mark.slow
@pytest.mark.parametrize("method", SCALED)
def test_memory_and_bytes_follow_the_features_that_occur(hashed, method):
    narrow, spread = ([*flags, "--method", method, "--intercept"] for flags in hashed)
    expected = run(*narrow)
    tracemalloc.start()
    outcome = attempt(*spread, "--out", "log.h5")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert outcome.status == 0, outcome.err
    assert peak < PLACES[-1] * 8 / 2
    assert Path("log.h5").stat().st_size < 10**6

    log, weights = read_log("log.h5"), load_model("log.h5").weights
    assert (log["status"], len(weights)) == ("converged", PLACES[-1])
    assert np.flatnonzero(weights).tolist() == list(PLACES - 1)
    assert weights[PLACES - 1].tobytes() == expected["x"][:-1].tobytes()
    assert log["bytes_up"].tolist() == expected["bytes_up"].tolist()
    assert 0 < log["setup_bytes_up"] - expected["setup_bytes_up"] <= 20 * (4 + 7 * INDEX_SIZE)


@pytest.mark.mpi
def test_a_hashed_run_resumes_on_other_ranks(hashed):
    flags = [*hashed[1], "--method", "adaptive", "--clients", 4]
    assert attempt(*flags, "--rounds", 4, "--out", "parts.h5").status == 0
    assert attempt("--resume", "parts.h5", "--rounds", 10_000, ranks=3).status == 0
    assert_same_run(run(*flags), read_log("parts.h5"), but=["monitor_bytes"])


def test_a_weight_that_starts_away_from_zero_is_fitted_though_its_feature_never_occurs():
    matrix = np.hstack([RAW["year-centred"].matrix, np.zeros((400, 3000))])
    origin = np.zeros(3004)
    origin[2000] = 0.5
    result = fit(matrix, RAW["year-centred"].labels, method="lbfgs", regulariser="l2", x0=origin)
    assert result.history.objective[0] == pytest.approx(np.log(2) + 0.01 * 0.25)
    assert abs(result.model.weights[2000]) < 0.01


def test_a_method_that_needs_every_feature_is_refused_past_the_limit(hashed):
    message = attempt(*hashed[1], "--method", "gd").error()
    assert message.startswith(f"20 clients with {PLACES[-1]:,} features are past the limit")
    assert "--method adaptive" in message
