"""Whole runs against the paper's pseudocode, transcribed with dense matrices."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import chisquare

from detvr_mpi._utils.rng import Stream, uniform
from detvr_mpi.compressors.rand_tau import RandTau
from detvr_mpi.methods import METHODS
from tests.support.jobs import run, study
from tests.support.problems import PAPER_METHODS, SHAPES, generate, shape_of

PROBLEM = generate()
ROUNDS, TAU, P, SEED = 60, 2, 0.25, 11


def stepsize_matrix(log):
    return log["gamma"] * shape_of(log["config"]["shape"], PROBLEM.smoothness().mean(axis=0))


def sketches(k):
    """The matrices S_i^k, from the indices that a job draws."""
    n, d = len(PROBLEM.matrices), PROBLEM.features
    indices = RandTau(d, TAU, SEED).encode(np.zeros((n, d)), k + 1)[:, :TAU]
    return [d / TAU * sum(np.outer(e, e) for e in np.eye(d)[chosen]) for chosen in indices]


def det_marina(x, D, _):
    g = PROBLEM.gradients(x).mean(axis=0)
    for k in range(ROUNDS):
        coin = uniform(SEED, Stream.COIN, k + 1) < P
        x_next = x - D @ g
        new, old = PROBLEM.gradients(x_next), PROBLEM.gradients(x)
        g_i = [new[i] if coin else g + S @ (new[i] - old[i]) for i, S in enumerate(sketches(k))]
        x, g = x_next, np.mean(g_i, axis=0)
        yield x


def det_dasha(x, D, a):
    h_i = PROBLEM.gradients(x)
    g_i = h_i.copy()
    g = g_i.mean(axis=0)
    for k in range(ROUNDS):
        x = x - D @ g
        h_next = PROBLEM.gradients(x)
        m_i = [S @ (h_next[i] - h_i[i] - a * (g_i[i] - h_i[i])) for i, S in enumerate(sketches(k))]
        g_i, h_i, g = g_i + m_i, h_next, g + np.mean(m_i, axis=0)
        yield x


def det_cgd2_vr(x, D, _):
    g = D @ PROBLEM.gradients(x).mean(axis=0)
    for k in range(ROUNDS):
        coin = uniform(SEED, Stream.COIN, k + 1) < P
        x_next = x - g
        new, old = PROBLEM.gradients(x_next), PROBLEM.gradients(x)
        g_i = [
            D @ new[i] if coin else g + T @ D @ (new[i] - old[i]) for i, T in enumerate(sketches(k))
        ]
        x, g = x_next, np.mean(g_i, axis=0)
        yield x


def det_cgd(x, D, _):
    for k in range(ROUNDS):
        gradients = PROBLEM.gradients(x)
        x = x - D @ np.mean([S @ gradients[i] for i, S in enumerate(sketches(k - 1))], axis=0)
        yield x


def gd(x, D, _):
    for _ in range(ROUNDS):
        x = x - D @ PROBLEM.gradients(x).mean(axis=0)
        yield x


TRANSCRIPTIONS = {
    "det-marina": det_marina,
    "det-dasha": det_dasha,
    "det-cgd2-vr": det_cgd2_vr,
    "det-cgd": det_cgd,
    "marina": det_marina,
    "dasha": det_dasha,
    "dcgd": det_cgd,
    "gd": gd,
}


def assert_follows(log, iterates):
    matrix = stepsize_matrix(log)
    gradients = np.array([PROBLEM.gradients(x).mean(axis=0) for x in iterates])
    weighted = np.sum(gradients @ matrix * gradients, 1) / np.linalg.det(matrix) ** (1 / 7)
    assert_allclose(log["x"], iterates[-1], atol=1e-12)
    assert_allclose(log["objective"], [PROBLEM.values(x).mean() for x in iterates], rtol=1e-12)
    assert_allclose(log["grad_norm_sq"], np.sum(gradients**2, 1), rtol=1e-8, atol=1e-20)
    assert_allclose(log["grad_norm_sq_weighted"], weighted, rtol=1e-8, atol=1e-20)


@pytest.fixture
def flags():
    return [*PROBLEM.write_shards(), "--rounds", ROUNDS, "--tol", 0, "--log-every", 1]


@pytest.mark.parametrize("method", PAPER_METHODS)
def test_a_run_follows_the_pseudocode(flags, kernel, method):
    origin = np.linspace(-1, 1, PROBLEM.features)
    np.savetxt("x0.txt", origin)
    draws = ["--tau", TAU, "--p", P, "--seed", SEED]
    logs = study(*flags, *draws, "--method", method, "--shape", ",".join(SHAPES), "--x0", "x0.txt")
    is_scalar = method in ("marina", "dasha", "dcgd")
    assert [log["config"]["shape"] for log in logs] == list(SHAPES[-1:] if is_scalar else SHAPES)
    for log in logs:
        steps = TRANSCRIPTIONS[method](origin, stepsize_matrix(log), log.get("momentum"))
        assert_follows(log, [origin, *steps])


@pytest.mark.parametrize("method", PAPER_METHODS)
def test_keeping_every_entry_is_gradient_descent_at_its_own_stepsize(flags, method):
    flags += ["--tau", PROBLEM.features, "--p", P, "--method", method, "--shape", ",".join(SHAPES)]
    origin, mean = np.zeros(PROBLEM.features), PROBLEM.smoothness().mean(axis=0)
    for log in study(*flags):
        assert_follows(log, [origin, *gd(origin, stepsize_matrix(log), None)])
        assert np.linalg.eigvals(stepsize_matrix(log) @ mean).real.max() == pytest.approx(1)


@pytest.mark.parametrize("method", METHODS)
def test_monitoring_changes_neither_the_iterates_nor_the_methods_bytes(flags, method):
    flags += ["--method", method, "--checkpoint-every", "inf", "--rounds", 8]
    often, never = (run(*flags, "--log-every", every) for every in (1, 0))
    assert often["x"].tobytes() == never["x"].tobytes()
    for name in ("bytes_up", "bytes_down"):
        assert often[name][-1] == never[name][-1]
    first = len(PROBLEM.labels) * 8 * (1 + PROBLEM.features)  # No x need go down for round 0.
    assert often["monitor_bytes"] - first == 8 * (never["monitor_bytes"] - first) >= 8 * first


@pytest.mark.slow
def test_the_sampled_iterate_is_uniform_over_all_but_the_last(flags):
    # With p = 1 every seed takes the same steps.
    flags += ["--p", 1]
    iterates = [run(*flags, "--rounds", k)["x"].tobytes() for k in range(5)]
    samples = [log["x_sampled"] for log in study(*flags, "--rounds", 4, "--seed", "0..119")]
    counts = np.bincount([iterates.index(sample.tobytes()) for sample in samples], minlength=5)
    assert counts[4] == 0
    assert chisquare(counts[:4]).pvalue > 1e-3
