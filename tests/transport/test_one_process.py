"""A process that has a launcher's variables, and is no rank of its job, works alone."""

import json
import os
import pty
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

from detvr_mpi import fit
from detvr_mpi.transport.mpi.launcher import Launch
from tests.support.jobs import PROGRAMS, TIME_LIMIT, attempt, detvr, run, spawn
from tests.support.problems import generate

STEP = {"SLURM_STEP_NUM_TASKS": "4", "SLURM_PROCID": "0"}
SHELL = STEP | {"SLURM_PTY_PORT": "40427"}
PMI = {"PMI_RANK": "0", "PMI_SIZE": "4"}
PRINT_LAUNCH = "from detvr_mpi.transport.mpi.launcher import Launch; print(Launch.detect())"


@pytest.fixture
def set_variables(monkeypatch):
    def set_all(variables):
        for name, value in variables.items():
            monkeypatch.setenv(name, value)

    # Whatever tries to start MPI fails at once, and cannot hang.
    set_all({"MPI4PY_LIBMPI": str(Path("missing.so").resolve())})
    return set_all


@pytest.mark.parametrize(
    ("environment", "rank"),
    [
        (SHELL, None),
        (SHELL | PMI, None),
        (SHELL | {"PMIX_RANK": "0"}, None),
        (SHELL | {"SLURM_PROCID": "2"}, 2),
        (SHELL | PMI | {"MPI_LOCALNRANKS": "4"}, 0),
        (SHELL | PMI | {"OMPI_COMM_WORLD_RANK": "0"}, 0),
        (SHELL | {"DETVR_ONE_PROCESS": "0"}, 0),
        (PMI | {"PMI_RANK": "3", "DETVR_ONE_PROCESS": "1"}, None),
    ],
)
def test_what_the_variables_tell(environment, rank):
    launch = Launch.detect(environment)
    assert (launch and launch.rank) == rank


@pytest.mark.parametrize("variables", [SHELL, SHELL | PMI, PMI | {"DETVR_ONE_PROCESS": "1"}])
def test_commands_and_fit_work_alone(set_variables, variables):
    set_variables(variables)
    flags = generate().write_shards()
    assert run(*flags, "--rounds", 2)["transport"] == "one process"
    assert fit(shards="shards", rounds=2).status == "max_rounds"


@pytest.mark.skipif(sys.platform != "linux", reason="needs /proc")
@pytest.mark.parametrize(
    ("task", "has_terminal", "is_rank"),
    [
        ("bash --norc", True, False),  # srun --pty bash
        ("bash --rcfile /dev/null", True, False),
        (f"{sys.executable} -q", True, False),  # srun --pty python
        ("sh typed", True, True),  # srun --pty SCRIPT, which every task runs.
        ("sh typed", False, True),  # srun SCRIPT, from the shell of another srun.
    ],
)
def test_what_the_task_that_srun_started_tells(task, has_terminal, is_rank):
    program = f"{PRINT_LAUNCH[:-1]}, file=open('launch', 'w'))"
    typed = f"{shlex.join([sys.executable, '-c', program])}; exit\n"
    Path("typed").write_text(typed)
    keyboard, terminal = pty.openpty()
    os.write(keyboard, (f"{program}; exit()\n" if "python" in task else typed).encode())
    # The first terminal that the leader of a session opens becomes its own.
    source = os.ttyname(terminal) if has_terminal else os.devnull
    try:
        subprocess.run(
            ["sh", "-c", f"export SLURM_TASK_PID=$$; exec {task} <>{source} >&0 2>&0"],
            env=os.environ | SHELL | {"HOME": str(Path.cwd())},
            start_new_session=True,
            timeout=TIME_LIMIT,
        )
    finally:
        os.close(keyboard)
        os.close(terminal)
    assert Path("launch").read_text().startswith("Launch(" if is_rank else "None")


@pytest.mark.mpi
def test_mpirun_still_makes_a_job_from_the_shell_of_srun(monkeypatch):
    for name, value in SHELL.items():
        monkeypatch.setenv(name, value)
    log = run(*generate().write_shards(), "--rounds", 2, ranks=2)
    assert log["transport"].startswith("2 ranks")


@pytest.mark.parametrize("words", [["--help"], ["run", "--tau", 3, "-h"], ["--version"]])
def test_help_needs_no_job_and_is_given_once(set_variables, words):
    set_variables(PMI | {"DETVR_ONE_PROCESS": "perhaps"})
    first = detvr(*words)
    assert (first.status, first.err) == (0, "")
    assert "detvr" in first.out
    set_variables({"PMI_RANK": "1"})
    assert vars(detvr(*words)) == {"status": 0, "out": "", "err": ""}


def test_a_value_that_is_neither_yes_nor_no_is_refused(set_variables):
    set_variables({"DETVR_ONE_PROCESS": "no"})
    assert attempt("--rounds", 0).error().startswith("DETVR_ONE_PROCESS is 'no'; set it to 1")


@pytest.mark.mpi
def test_the_workers_and_children_of_a_rank_work_alone_and_its_clones_share_a_communicator():
    outcome = spawn(ranks=2, program=[PROGRAMS / "searcher.py"])
    assert outcome.status == 0, outcome.err
    for rank in range(2):
        found = json.loads(Path(f"rank{rank}.json").read_text())
        assert found["child"] == "None\n"
        assert found["rank"] == rank
        assert found["processes"] == found["threads"] == found["together"]
        assert found["pool"] == found["refitted"] == found["weights"]
        assert found["share the communicator"] == [True] * 3


WITHOUT_MPI = f"""
import multiprocessing, subprocess, sys
subprocess.call([sys.executable, "-c", {PRINT_LAUNCH!r}])
with multiprocessing.get_context("spawn").Pool(1) as pool:
    pool.apply(exec, [{PRINT_LAUNCH!r} + "; import sys; sys.stdout.flush()"])
"""


def test_a_script_that_makes_no_use_of_mpi_leaves_the_rank_to_its_child_but_not_to_its_pool(
    set_variables,
):
    set_variables(PMI)
    child, worker = spawn(program=["-c", WITHOUT_MPI]).out.splitlines()
    assert child.endswith("rank=0, size=4)")
    assert worker == "None"
