"""Telling which launcher started a process, and refusing one that belongs to another MPI."""

import os
import sys
from pathlib import Path

import pytest

from detvr_mpi.transport.launcher import Launch
from tests.jobs import PROGRAMS, run, spawn
from tests.problems import generate

SLURM_STEP = {"SLURM_STEP_NUM_TASKS": "4", "SLURM_PROCID": "0"}


@pytest.mark.parametrize(
    ("environment", "expected"),
    [
        ({}, None),
        ({"SLURM_PROCID": "0", "SLURM_NTASKS": "21"}, None),  # A batch script, without srun.
        (SLURM_STEP, (0, 4)),
        ({"PMI_RANK": "2", "PMI_SIZE": "3"}, (2, 3)),
        ({"PMIX_RANK": "1"}, (1, None)),
        (SLURM_STEP | {"OMPI_COMM_WORLD_RANK": "5", "OMPI_COMM_WORLD_SIZE": "9"}, (5, 9)),
    ],
)
def test_the_rank_and_size_come_from_the_innermost_launcher(environment, expected):
    launch = Launch.detect(environment)
    assert (launch and (launch.rank, launch.size)) == expected


def test_the_launcher_of_another_mpi_is_refused_once_with_the_remedy():
    mpirun = os.environ.get("DETVR_FOREIGN_MPIRUN")
    if not mpirun:
        pytest.skip("needs the mpirun of another MPI, named by DETVR_FOREIGN_MPIRUN")
    message = spawn(ranks=4, mpirun=mpirun).error()
    assert "rank 0 of 1" in message
    assert "own mpirun" in message
    assert not Path("runs").exists()


def test_srun_without_mpi_support_is_refused_by_its_first_task_alone(monkeypatch):
    for name, value in SLURM_STEP.items():
        monkeypatch.setenv(name, value)
    assert "give srun the --mpi option" in spawn().error()
    monkeypatch.setenv("SLURM_PROCID", "1")
    assert "detvr" not in spawn().err
    assert not Path("runs").exists()


def test_one_process_needs_no_mpi_library_but_several_are_told_to_get_one(monkeypatch):
    monkeypatch.setenv("MPI4PY_LIBMPI", str(Path("missing.so").resolve()))
    flags = generate().write_shards()
    assert run(*flags, ranks=1)["status"] == "converged"
    assert "pip install mpich" in spawn(*flags, ranks=3).error()


@pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's controls on processes")
def test_long_messages_arrive_where_ranks_may_not_read_each_others_memory():
    flags = [*generate(features=200).write_shards(), "--rounds", 1]
    assert run(*flags, ranks=3, program=[PROGRAMS / "confined.py"])["round"][-1] == 1
