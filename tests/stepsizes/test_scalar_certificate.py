"""The certificate from one number a client, where one client's rows dwarf the others'."""

import numpy as np
import pytest

from tests.support.jobs import run
from tests.support.problems import generate, shape_of


@pytest.mark.parametrize("method", ["det-marina", "det-dasha"])
@pytest.mark.parametrize("shape", ["identity", "diag"])
def test_the_scalar_certificate_is_sound_with_one_client_at_thirty_times_the_scale(method, shape):
    problem, tau, p = generate(sizes=[12] * 8), 1, 0.05
    problem.matrices[2] *= 30
    flags = [*problem.write_shards(), "--method", method, "--shape", shape, "--tau", tau, "--p", p]
    gamma = run(*flags, "--certificate", "scalar", "--rounds", 0)["gamma"]

    smoothness, clients, omega = problem.smoothness(), 8, problem.features / tau - 1
    root = np.sqrt(shape_of(shape, smoothness.mean(axis=0)))
    scaled = root @ smoothness @ root
    bounds = np.linalg.eigvalsh(scaled)[:, -1]
    c = (1 - p) / (clients * p) if method == "det-marina" else 2 * (2 * omega + 1) / clients
    noise = omega * np.mean(bounds[:, None, None] * scaled, axis=0)
    exact = gamma * np.linalg.eigvalsh(scaled.mean(axis=0) + c * gamma * noise)[-1]
    assert 0.9 < exact <= 1
    scalar = gamma * bounds.mean() + c * gamma**2 * omega * np.mean(bounds**2)
    assert scalar == pytest.approx(1, rel=1e-4)
