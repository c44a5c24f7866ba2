"""A client rank of a real job does its own part, and little else."""

import json
import os
from pathlib import Path

import pytest

from detvr_mpi._utils.blas import THREAD_VARIABLES
from tests.support.jobs import PROGRAMS, run
from tests.support.problems import generate

pytestmark = pytest.mark.mpi


def inspect(*flags, ranks=3):
    run(*flags, "--rounds", 2, ranks=ranks, program=[PROGRAMS / "inspected.py"])
    return [json.loads(Path(f"rank{rank}.json").read_text()) for rank in range(ranks)]


def test_a_rank_opens_only_its_own_shards():
    opened = [
        {Path(name).name for name in facts["opened"] if name.startswith("shards")}
        for facts in inspect(*generate().write_shards())
    ]
    assert opened == [set(), {"client0", "client1"}, {"client2", "client3"}]


def test_a_client_rank_imports_little(compiled):
    server, *clients = (set(facts["packages"]) for facts in inspect(*generate().write_file()))
    assert "h5py" in server
    for packages in clients:
        assert not packages & {"h5py", "scipy", "matplotlib", "argparse"}


@pytest.mark.parametrize("asked", [None, 2])
def test_blas_has_one_thread_unless_the_user_says_otherwise(monkeypatch, asked):
    if len(os.sched_getaffinity(0)) < 2:
        pytest.skip("needs two cores, or BLAS takes one thread anyway")
    for name in THREAD_VARIABLES:
        monkeypatch.delenv(name, raising=False)
    if asked:
        monkeypatch.setenv("OMP_NUM_THREADS", str(asked))
    for facts in inspect(*generate().write_file()):
        assert set(facts["blas_threads"]) == {asked or 1}
