"""A fitted model, on arrays, sparse matrices and files."""

import pickle
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy import sparse
from scipy.special import expit

from detvr_mpi.datasets import in_memory
from detvr_mpi.datasets.conventions import Conventions
from detvr_mpi.datasets.libsvm import text
from detvr_mpi.errors import InputError
from detvr_mpi.model import Model
from tests.support.problems import generate, libsvm_text

MATRIX = np.vstack([*generate().matrices, np.zeros((2, 7))])
LABELS = np.append(3 + np.concatenate(generate().labels), [2, 4])
X = np.linspace(-1, 0.7, 8)
SCORES = MATRIX @ X[:7] + X[7]
CLASSES = Conventions(7, 1, 4.0, 2.0, "4.0", "2.0")
MODEL = Model.from_iterate(X, "logistic", CLASSES)


def written():
    Path("rows").write_text(libsvm_text(MATRIX, LABELS))
    return Path("rows")


def test_every_kind_of_rows_gives_the_same_bits_in_batches_of_any_size(monkeypatch):
    scores = MODEL.scores(MATRIX)
    np.testing.assert_allclose(scores, SCORES, atol=1e-14)
    monkeypatch.setattr(text, "PASSAGE_LENGTH", 10)
    monkeypatch.setattr(in_memory, "BATCH_SIZE", 20)
    kinds = [MATRIX.tolist(), sparse.csc_matrix(MATRIX), sparse.coo_array(MATRIX), "rows"]
    for rows in [written(), *kinds]:
        assert MODEL.scores(rows).tobytes() == scores.tobytes()


def test_a_matrix_has_no_index_base():
    model = Model.from_iterate(X[:7], "logistic", replace(CLASSES, index_base=0))
    np.testing.assert_allclose(model.scores(MATRIX), MATRIX @ X[:7], atol=1e-14)


def test_predictions_are_labels_of_the_training_data():
    assert MODEL.predict(MATRIX).tolist() == np.where(SCORES > 0, 4, 2).tolist()
    np.testing.assert_allclose(MODEL.probabilities(MATRIX), expit(SCORES))
    against_the_rest = replace(MODEL, conventions=Conventions(7, 1, 4.0))
    np.testing.assert_equal(against_the_rest.predict(MATRIX), np.where(SCORES > 0, 4, np.nan))
    assert replace(MODEL, intercept=0.0).predict(np.zeros((1, 7))) == 2


@pytest.mark.parametrize(
    ("loss", "of_margins"),
    [
        ("logistic", lambda margins: np.logaddexp(0, -margins)),
        ("squared-hinge", lambda margins: np.maximum(0, 1 - margins) ** 2),
        ("least-squares", lambda margins: (1 - margins) ** 2 / 2),
    ],
)
def test_quality_is_the_mean_loss_and_the_share_that_is_right(monkeypatch, loss, of_margins):
    monkeypatch.setattr(text, "PASSAGE_LENGTH", 300)
    model, margins = replace(MODEL, loss=loss), (LABELS - 3) * SCORES
    expected = pytest.approx((62, of_margins(margins).mean(), np.mean(margins > 0)))
    assert model.evaluate(MATRIX, LABELS) == expected
    assert model.evaluate(written()) == expected
    assert model.has_probabilities == (loss == "logistic")


def test_a_regression_predicts_its_scores_and_has_no_accuracy():
    model = Model.from_iterate(X, "least-squares", Conventions(7, 1))
    np.testing.assert_allclose(model.predict(MATRIX), SCORES, atol=1e-14)
    assert model.evaluate(MATRIX, SCORES + 3) == (62, pytest.approx(4.5), None)
    with pytest.raises(InputError, match="no probabilities"):
        model.probabilities(MATRIX)


def test_extreme_scores_give_no_warning():
    rows = np.outer([1e308, -1e308], np.eye(7)[0])
    model = replace(MODEL, weights=10 * MODEL.weights)
    assert model.probabilities(rows).tolist() == [0, 1]
    assert model.evaluate(rows, [2, 4]) == (2, 0, 1)


def test_a_wider_file_is_a_warning():
    Path("rows").write_text("0 1:1 9:5\n")
    with pytest.warns(UserWarning, match="ignored 1 feature of rows beyond the model's 7"):
        assert MODEL.scores("rows") == X[0] + X[7]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ((MATRIX[:, :6], LABELS), "has 6 columns, but the model has 7 features"),
        ((MATRIX[0], LABELS), r"must be \(rows, features\)"),
        ((MATRIX * np.nan, LABELS), "row 0: the value nan"),
        ((MATRIX, LABELS - 2 * (np.arange(62) == 60)), "row 60: the label 0 is neither"),
        ((MATRIX,), "a matrix with its labels"),
        (("rows", LABELS), "a file without"),
    ],
)
def test_rows_that_do_not_fit_the_model_are_refused(arguments, cause):
    with pytest.raises(InputError, match=cause):
        MODEL.evaluate(*arguments)


def test_a_model_owns_its_weights_and_can_be_pickled():
    x = X.copy()
    model = Model.from_iterate(x, "logistic", CLASSES)
    x[:] = 0
    again = pickle.loads(pickle.dumps(model))
    assert again.scores(MATRIX).tobytes() == MODEL.scores(MATRIX).tobytes()
    assert repr(again) == "<Model: logistic, 7 features, label 4.0 against 2.0>"
