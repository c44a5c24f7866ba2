import numpy as np
import pytest
from numpy.testing import assert_allclose

from detvr_mpi.arrays import unpack_triangle
from detvr_mpi.objectives.logistic import Logistic
from tests.problems import Dense, generate

pytestmark = pytest.mark.usefixtures("kernel")


def central_differences(function, x, step=1e-5):
    """The derivative along each coordinate, in the last axis."""
    slopes = [(function(x + e) - function(x - e)) / (2 * step) for e in step * np.eye(len(x))]
    return np.stack(slopes, axis=-1)


@pytest.mark.parametrize("seed", range(5))
def test_gradients_match_finite_differences(seed):
    problem = generate(seed=seed)
    objective = Logistic(problem.shards(), problem.lam)
    x = np.random.RandomState(seed).normal(size=problem.features)
    assert_allclose(objective.gradients(x), central_differences(objective.values, x), atol=1e-9)


# The kernel has a loop for each index width, and for rows of ones. It takes 256 rows at a time.
@pytest.mark.parametrize("features", [1, 256, 257, 65_536, 65_537])
@pytest.mark.parametrize("is_binary", [False, True])
def test_values_and_gradients_match_the_dense_formulas(features, is_binary):
    sizes = (1, 256, 513) if features < 1000 else (1, 5)
    problem = generate(sizes, features, density=min(0.7, 10 / features))
    problem.matrices[-1][-1, -1] = 1.5
    if is_binary:
        problem.matrices = [(a != 0).astype(float) for a in problem.matrices]
    objective = Logistic(problem.shards(), problem.lam)
    x = np.random.RandomState(1).normal(size=features)
    assert_allclose(objective.values(x), problem.values(x), rtol=1e-12)
    assert_allclose(objective.gradients(x), problem.gradients(x), atol=1e-13)


def test_huge_margins_do_not_overflow():
    problem = Dense([np.array([[1e4], [1e4]])], [np.array([1.0, -1.0])])
    objective = Logistic(problem.shards(), 0)
    assert objective.values(np.ones(1)).tolist() == [5e3]
    assert objective.gradients(np.ones(1)).tolist() == [[5e3]]


def test_a_client_whose_rows_have_labels_only():
    problem = Dense([np.zeros((3, 2))], [np.ones(3)])
    objective = Logistic(problem.shards(), problem.lam)
    x = np.array([0.5, -2.0])
    assert_allclose(objective.values(x), problem.values(x))
    assert_allclose(objective.gradients(x), problem.gradients(x))


def test_smoothness_matrices_bound_the_hessian_on_both_sides():
    problem = generate()
    objective = Logistic(problem.shards(), problem.lam)
    bounds = np.array([unpack_triangle(each, problem.features) for each in objective.smoothness()])
    assert_allclose(bounds, problem.smoothness(), atol=1e-14)
    for x in np.random.RandomState(0).normal(size=(10, problem.features)):
        hessians = central_differences(objective.gradients, x)
        assert np.linalg.eigvalsh([bounds - hessians, bounds + hessians]).min() > 0
    # The bound is attained, so no smaller matrix would do.
    at_zero = central_differences(objective.gradients, np.zeros(problem.features))
    assert_allclose(at_zero, bounds, atol=1e-8)


def test_a_clients_bits_do_not_depend_on_its_neighbours():
    problem = generate()
    problem.matrices[1] = (problem.matrices[1] != 0).astype(float)  # Alone, it takes another loop.
    together = Logistic(problem.shards(), problem.lam)
    x = np.random.RandomState(0).normal(size=problem.features)
    for client, (a, b) in enumerate(zip(problem.matrices, problem.labels, strict=True)):
        alone = Logistic(Dense([a], [b]).shards(), problem.lam)
        assert alone.values(x)[0] == together.values(x)[client]
        assert alone.gradients(x).tobytes() == together.gradients(x)[client].tobytes()
        assert alone.smoothness().tobytes() == together.smoothness()[client].tobytes()
