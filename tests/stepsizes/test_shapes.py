"""The shapes for large d with their scalar certificate, and a shape of the user's own."""

import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from detvr_mpi.linalg.krylov import upper_bound
from tests.support.jobs import detvr, read_log, run, study
from tests.support.problems import generate, shape_of

PROBLEM = generate()
MEAN = PROBLEM.smoothness().mean(axis=0)


@pytest.fixture
def flags():
    return [*PROBLEM.write_shards(), "--tau", 2, "--rounds", 20]


@given(st.integers(0, 2**32 - 1), st.integers(1, 200), st.sampled_from([0, 1e-9, 1e-4, 1, 30]))
def test_the_iterative_eigenvalue_is_a_close_upper_bound(seed, features, spread):
    random = np.random.RandomState(seed)
    values = np.exp(-spread * random.uniform(size=features))
    assert values.max() <= upper_bound(values.__mul__, features) <= 1.001 * values.max()


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("method", ["det-marina", "det-dasha", "det-cgd2-vr", "det-cgd", "gd"])
def test_the_scalar_bound_is_never_below_the_exact_certificate(seed, method):
    shapes = "diag,identity" + ",lowrank:3" * ("cgd" not in method)
    flags = [*generate(features=8 + 9 * seed, density=0.3, seed=seed).write_shards(), "--tau", 3]
    flags += ["--method", method, "--rounds", 0]
    for bound in study(*flags, "--shape", shapes, "--certificate", "scalar"):
        same = [*flags, "--shape", bound["config"]["shape"], "--certificate", "exact"]
        scale = bound["gamma"] / run(*same)["gamma"]
        exact = run(*same, "--stepsize-scale", scale)
        assert exact["stepsize_geomean"] == pytest.approx(bound["stepsize_geomean"], rel=1e-9)
        assert exact["certificate"] <= bound["certificate"] <= 1 + 1e-12
        assert 0.1 < scale <= 1


def test_low_rank_lies_between_diag_and_inv_on_the_bundled_data():
    logs = study("--shape", "diag,lowrank:2,lowrank:10,inv", "--whiten", "--rounds", 0)
    geomeans = [log["stepsize_geomean"] for log in logs]
    assert geomeans == sorted(geomeans)
    assert geomeans[1] > 2 * geomeans[0]


@pytest.mark.parametrize("shape", ["diag", "identity", "lowrank:2"])
def test_no_square_matrix_is_formed(shape):
    flags = [*generate().write_shards(), "--features", 20_000, "--shape", shape, "--rounds", 3]
    tracemalloc.start()
    logs = study(*flags, "--method", "det-marina,det-dasha,gd")
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 20_000**2 / 8  # Not even one bit an entry.
    assert all(log["objective"][-1] < log["objective"][0] for log in logs)


def test_wide_data_needs_no_flags_and_is_told_its_shape(real_data):
    data = real_data("reuters_small_train")
    outcome = detvr("run", "--data", data, "--rounds", 20, "--out", "log.h5")
    assert "using --shape diag, as 9,947 features" in outcome.err
    assert read_log("log.h5")["config"]["certificate"] == "scalar"
    refusal = detvr("run", "--data", data, "--shape", "inv").error()
    assert "7.92 GB of memory" in refusal
    assert "use --shape diag, identity or lowrank:R" in refusal


@pytest.mark.parametrize("name", ["w.npy", "w.txt", "w,inv.csv"])
@pytest.mark.parametrize("shape", ["inv", "diag"])
def test_a_shape_from_a_file_runs_as_the_same_shape_by_name(flags, name, shape):
    matrix = 5 * shape_of(shape, MEAN)
    numbers = matrix if shape == "inv" else np.diag(matrix)
    if name.endswith(".npy"):
        np.save(name, numbers)
    else:
        np.savetxt(name, numbers, delimiter="," if name.endswith(".csv") else " ")
    own, named = study(*flags, "--shape", f"file:{name},{shape}")
    assert own["gamma"] == pytest.approx(named["gamma"] / 5)
    assert own["x"] == pytest.approx(named["x"])


def test_a_scaled_stepsize_is_told_its_certificate(flags):
    outcome = detvr("run", *flags, "--method", "gd", "--stepsize-scale", 1.5)
    assert "certificate = 1.5" in outcome.out
    assert "no guarantee" in outcome.err


@pytest.mark.parametrize(
    ("matrix", "cause"),
    [
        (np.ones((3, 3)), "has 3 x 3 numbers; it needs 7 x 7"),
        (np.arange(7), "its diagonal has 0"),
        (np.tri(7), "not symmetric"),
        (np.ones((7, 7)), "not positive definite"),
        (np.full(7, np.inf), "not finite"),
    ],
)
def test_a_bad_shape_is_refused(flags, matrix, cause):
    np.save("w.npy", matrix)
    assert cause in detvr("run", *flags, "--shape", "file:w.npy").error()
    assert not Path("runs").exists()
