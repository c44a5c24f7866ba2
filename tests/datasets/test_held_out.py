"""A file read as a trained model sees it."""

from dataclasses import replace
from pathlib import Path

import pytest

from detvr_mpi.datasets.conventions import Conventions
from detvr_mpi.datasets.held_out import read_held_out
from detvr_mpi.datasets.libsvm import text
from detvr_mpi.datasets.libsvm.reader import LibsvmFile
from detvr_mpi.datasets.rows import Rows
from detvr_mpi.errors import InputError
from tests.support.loads import Load, dense

MODEL = Conventions(3, 1, 4.0, 2.0, "4.000000", "2.000000")


def read(content, conventions=MODEL, uses_labels=True):
    Path("test").write_text(content)
    notes = []
    source = LibsvmFile(Path("test"))
    batches = read_held_out(source, conventions, notes.append, uses_labels=uses_labels)
    rows = Rows.join(list(batches))
    return dense(rows, conventions.features), rows.labels.tolist(), notes


def test_a_narrower_file_of_one_class_is_fine():
    assert read("2 1:5\n2.0\n") == ([[5, 0, 0], [0, 0, 0]], [-1, -1], [])


@pytest.mark.parametrize("length", [1, 1000])
def test_extra_features_are_dropped_and_counted_once(monkeypatch, length):
    monkeypatch.setattr(text, "PASSAGE_LENGTH", length)
    matrix, labels, notes = read("4 3:1 4:9\n2 4:9 70:9\n4\n2 1:2 70:9\n")
    assert (matrix, labels) == ([[0, 0, 1], [0, 0, 0], [0, 0, 0], [2, 0, 0]], [1, -1, 1, -1])
    assert notes == ["ignored 2 features of test beyond the model's 3"]


def test_a_foreign_label_is_refused_only_where_labels_are_used():
    content = "4 1:1\n\n+1 2:1\n"
    with pytest.raises(InputError, match=r"test, line 3: the label \+1 .* 4.000000 and 2.000000"):
        read(content)
    assert read(content, uses_labels=False)[0] == [[1, 0, 0], [0, 1, 0]]


def test_no_label_is_foreign_to_the_rest_or_to_a_regression():
    assert read("4\n7.5\n", Conventions(3, 1, 4.0))[1] == [1, -1]
    assert read("4\n7.5\n", Conventions(3, 1))[1] == [4, 7.5]


def test_indices_count_as_the_models_do():
    assert read("4 1:1\n", replace(MODEL, index_base=0))[0] == [[0, 1, 0]]
    with pytest.raises(InputError, match="test, line 2: an index of 0"):
        read("4 1:1\n2 0:1\n", uses_labels=False)


def test_a_public_test_file_is_wider_than_its_training_file(real_data):
    conventions = Load(data=str(real_data("a1a"))).conventions
    matrix, _, notes = read(real_data("a1a.t").read_text(), conventions)
    assert len(matrix) == 30_956
    assert notes == ["ignored 4 features of test beyond the model's 119"]
