import numpy as np
import pytest
from numpy.testing import assert_allclose

from detvr_mpi.linalg.matrix import LowRank, Matrix
from tests.support.matrices import KINDS, draw_matrix


@pytest.fixture(params=[1, 2, 7, 123])
def features(request):
    return request.param


@pytest.fixture(params=KINDS)
def matrix(request, features):
    return draw_matrix(request.param, features).scaled(0.7)


@pytest.fixture
def vectors(features):
    return np.random.RandomState(1).normal(size=(9, features))


def test_every_operation_agrees_with_the_dense_matrix(matrix, features, vectors):
    dense = matrix.dense()
    assert_allclose(matrix.each(vectors), vectors @ dense, atol=1e-11)
    assert_allclose(matrix @ vectors[0], dense @ vectors[0], atol=1e-11)
    assert_allclose(matrix.diagonal(), np.diag(dense))
    assert_allclose(matrix.scaled(3).dense(), 3 * dense)
    assert_allclose(matrix.geomean(), np.exp(np.log(np.linalg.eigvalsh(dense)).mean()))


def test_the_root_squares_to_the_matrix_and_is_undone(matrix, vectors):
    root = matrix.root()
    assert_allclose(root.transposed(root.each(vectors)), matrix.each(vectors), atol=1e-11)
    assert_allclose(root.undo(root.each(vectors)), vectors, atol=1e-11)
    assert_allclose(root.each(vectors) @ vectors[0], vectors @ root.transposed(vectors[0]))


def test_the_root_copes_with_unscaled_features():
    scales = np.logspace(-7, 7, 7)
    root = Matrix(draw_matrix("full", 7).entries * np.outer(scales, scales), 7).root()
    assert_allclose(root.undo(root.each(1 / scales)), 1 / scales, rtol=1e-11)


def test_a_row_has_the_same_bits_in_any_block_and_after_the_journey(matrix, features, vectors):
    def products(matrix, rows):
        root = matrix.root()
        return np.hstack([matrix.each(rows), root.each(rows), root.undo(rows)]).tobytes()

    received = Matrix.decode(matrix.encode(), features)
    parts = [products(received, rows.copy()) for rows in np.split(vectors, [1, 4])]
    assert b"".join(parts) == products(matrix, vectors)
    assert (received @ vectors[0]).tobytes() == (matrix @ vectors[0]).tobytes()


def test_encodings_hold_only_what_the_structure_needs():
    sizes = [len(draw_matrix(kind, 10).encode()) for kind in KINDS]
    assert sizes == [8, 8 * 10, 8 * 55, 8 * (10 + 3 + 30) + 1]


@pytest.mark.parametrize(("features", "rank"), [(6, 0), (3, 1), (1, 1), (5, 5)])
def test_low_rank_is_told_apart_at_any_rank(features, rank):
    matrix = draw_matrix("low-rank", features, rank)
    received = Matrix.decode(matrix.encode(), features)
    assert isinstance(received, LowRank)
    assert np.array_equal(received.dense(), matrix.dense())


def test_low_rank_is_the_stated_product():
    diagonal, basis = np.array([4.0, 9.0]), np.array([[0.6], [0.8]])
    expected = (np.eye(2) - 0.5 * basis @ basis.T) / np.outer([2, 3], [2, 3])
    assert_allclose(LowRank.of(diagonal, basis, np.array([0.5])).dense(), expected)


def test_only_a_scaled_copy_is_a_multiple():
    matrices = [draw_matrix(kind, 7) for kind in KINDS] + [draw_matrix("low-rank", 7, rank=2)]
    matrices.append(Matrix(matrices[2].entries + 1e-9 * np.eye(7), 7))
    table = [[one.scaled(0.3).is_multiple_of(other) for other in matrices] for one in matrices]
    assert np.array_equal(table, np.eye(len(matrices)))
