"""What release 0.1.0 stored opens and resumes, and the paper's methods keep their iterates."""

import json
import pickle
import shutil
import sys
from dataclasses import fields, is_dataclass
from importlib.util import module_from_spec, spec_from_file_location
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from detvr_mpi import Result, fit, load_log, load_model
from tests.support.direct import Convex
from tests.support.jobs import DATA, attempt, detvr
from tests.support.problems import PAPER_METHODS

FOLDER = DATA / "release-0.1.0"
EXPECTED = json.loads((FOLDER / "expected.json").read_text())
LOGS = [name for name, entry in EXPECTED.items() if "stored" in entry]
EXACT = [*PAPER_METHODS, "lean", "own-method", "own-compressor", "own-callable"]
SERIES = ("round", "objective", "grad_norm_sq", "bytes_up", "bytes_down", "seconds")
# Another processor or BLAS changes the last bits.
CLOSE = {"rtol": 1e-9, "atol": 1e-12}

pytestmark = pytest.mark.filterwarnings("ignore:.* has not finished; this is its model")


@pytest.fixture(autouse=True)
def _copies(_own_folder):
    shutil.copytree(FOLDER, ".", dirs_exist_ok=True)


def assert_as(expected, history, model):
    for name in ("round", "bytes_up", "bytes_down"):
        assert getattr(history, name).tolist() == expected[name]
    assert_allclose(history.objective, expected["objective"], **CLOSE)
    assert_allclose(model.weights, expected["weights"], **CLOSE)
    assert_allclose(model.intercept, expected["intercept"], **CLOSE)


def resumed(name, *flags, **how):
    """The run after a resume, which must have kept its history as the beginning."""
    (before,) = load_log(f"{name}.h5").runs
    outcome = attempt("--resume", f"{name}.h5", *flags, **how)
    assert outcome.status == 0, outcome.err
    (after,) = load_log(f"{name}.h5").runs
    for series in SERIES:
        kept = getattr(after, series)[: len(before.round)]
        assert kept.tolist() == getattr(before, series).tolist()
    return after


def own_parts(name):
    settings = EXPECTED[name]["settings"]
    return [f"--{key}={value}" for key, value in settings.items() if ".py:" in str(value)]


@pytest.mark.parametrize("name", LOGS)
def test_a_log_opens_and_its_model_predicts_as_it_did(name):
    stored, log, model = EXPECTED[name]["stored"], load_log(f"{name}.h5"), load_model(f"{name}.h5")
    (run,) = log.runs
    assert run.status == stored["status"] == ("converged" if name == "finished" else "interrupted")
    assert_as(stored, run, model)
    assert_allclose(model.scores(log.attributes["data"])[:8], stored["scores"], **CLOSE)
    assert model.predict(log.attributes["data"])[:8].tolist() == stored["labels"]
    (row,) = json.loads(detvr("summary", f"{name}.h5", "--format", "json").out)
    assert (row["status"], row["last_objective"]) == (stored["status"], stored["objective"][-1])


@pytest.mark.slow
def test_the_logs_are_drawn_together():
    outcome = detvr("plot", *(f"{name}.h5" for name in LOGS), "--out", "all.svg")
    assert outcome.status == 0, outcome.err
    assert Path("all.svg").read_text().count("(interrupted)") == len(LOGS) - 1


@pytest.mark.slow
@pytest.mark.parametrize("name", EXACT)
def test_a_stopped_run_goes_on_to_the_released_iterates(name, kernel):
    run = resumed(name, *own_parts(name))
    assert_as(EXPECTED[name]["end"], run, load_model(f"{name}.h5"))


@pytest.mark.mpi
@pytest.mark.parametrize("name", ["lean", "own-method"])
def test_a_stopped_run_goes_on_over_mpi(name):
    run = resumed(name, *own_parts(name), ranks=3)
    assert_as(EXPECTED[name]["end"], run, load_model(f"{name}.h5"))


@pytest.mark.parametrize("name", EXACT)
def test_a_fresh_run_has_the_released_iterates_and_round_bytes(name):
    result = fit(**EXPECTED[name]["settings"])
    assert_as(EXPECTED[name]["end"], result.history, result.model)


def test_a_log_of_an_instance_resumes_with_a_note_that_its_data_is_unchecked(monkeypatch, caplog):
    spec = spec_from_file_location("huber", "huber.py")
    monkeypatch.setitem(sys.modules, "huber", huber := module_from_spec(spec))
    spec.loader.exec_module(huber)
    result = fit(objective=huber.Huber(0.5), resume="own-instance.h5")
    assert_as(EXPECTED["own-instance"]["end"], result.history, result.model)
    assert "taken to be unchanged" in caplog.text


def test_state_that_the_release_did_not_keep_is_refused():
    outcome = attempt("--resume", "own-momentum.h5", "--method", "ball.py:Ball")
    assert "Ball.push changes as it runs" in outcome.error()
    (run,) = load_log("own-momentum.h5").runs
    assert_as(EXPECTED["own-momentum"]["stored"], run, load_model("own-momentum.h5"))


def test_a_finished_run_stays_as_it_is():
    run = resumed("finished")
    assert run.status == "converged"
    assert_as(EXPECTED["finished"]["stored"], run, load_model("finished.h5"))


def test_a_wrong_model_that_was_called_converged_is_mended_by_a_resume():
    assert load_log("false-ending.h5").runs[0].status == "converged"
    assert load_model("false-ending.h5").weights[0] < 0.1
    outcome = attempt("--resume", "false-ending.h5")
    assert outcome.status == 0, outcome.err
    assert "goes on from its point, and learns the curvature afresh" in outcome.err
    assert load_model("false-ending.h5").weights[0] == pytest.approx(2, rel=1e-2)


@pytest.mark.parametrize("name", ["adaptive", "lbfgs", "adaptive-raw", "lbfgs-raw"])
def test_a_method_that_learns_its_step_goes_on_to_the_minimum(name):
    run, stored = resumed(name), EXPECTED[name]["stored"]
    assert run.status == "converged"
    assert (np.diff(run.round) > 0).all()
    for series in ("bytes_up", "bytes_down"):
        assert (np.diff(getattr(run, series)) >= 0).all()
        assert getattr(run, series)[-1] > stored[series][-1]

    text = Path(run.config["data"]).read_text()
    table = np.array(
        [[w.split(":")[-1] for w in line.split()] for line in text.splitlines()], float
    )
    problem = Convex(table[:, 1:], table[:, 0], "logistic", 0.001, run.config["intercept"])
    model = load_model(f"{name}.h5")
    assert problem.value(model.weights, model.intercept) == pytest.approx(run.objective[-1], 1e-9)
    assert problem.share_missed(model.weights, model.intercept) <= 1e-4


def test_a_pickled_result_opens_whole():
    result, stored = (
        pickle.loads(Path("result.pickle").read_bytes()),
        EXPECTED["finished"]["stored"],
    )
    assert isinstance(result, Result)
    assert_as(stored, result.history, result.model)
    assert_allclose(result.model.scores("rows.svm")[:8], stored["scores"], **CLOSE)
    assert result.model.predict("rows.svm")[:8].tolist() == stored["labels"]
    assert result.model.evaluate("rows.svm").accuracy == result.test_accuracy
    assert result.ledger.total > result.ledger.rounds_up == stored["bytes_up"][-1]
    assert f"converged at round {stored['round'][-1]}" in repr(result)
    assert_whole(result)


def assert_whole(record):
    """A pickle has only the fields of its day, so one that is added needs a default."""
    for field in fields(record):
        if is_dataclass(value := getattr(record, field.name)):
            assert_whole(value)


@pytest.mark.filterwarnings("ignore:Trying to unpickle estimator")
def test_a_pickled_classifier_predicts_as_it_did_and_fits_again():
    clone = pytest.importorskip("sklearn.base").clone
    classifier, stored = (
        pickle.loads(Path("classifier.pickle").read_bytes()),
        EXPECTED["classifier"],
    )
    assert classifier.predict(stored["rows"]).tolist() == stored["classes"]
    assert_allclose(classifier.predict_proba(stored["rows"]), stored["probabilities"], **CLOSE)
    for result in classifier.results_:
        assert_whole(result)
    again = clone(classifier).fit(stored["rows"], stored["classes"])
    assert again.predict(stored["rows"]).tolist() == stored["classes"]
