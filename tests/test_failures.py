"""Whatever goes wrong, and wherever, the whole job ends and says why once."""

import signal
from pathlib import Path

import numpy as np
import pytest

from tests.jobs import PROGRAMS, attempt, finish, read_log, run, spawn, started
from tests.problems import generate

SERVER_STEP = "methods.marina:MarinaServer.step"
CLIENT_STEP = "methods.marina:MarinaClients.step"


@pytest.fixture
def flags():
    return [*generate().write_shards(), "--out", "log.h5"]


def with_fault(flags, where, function, call, fault, ranks=3):
    program = [PROGRAMS / "faulty.py", where, function, call, fault]
    return spawn(*flags, ranks=ranks, program=program)


@pytest.mark.parametrize(
    ("where", "function", "call", "beginning"),
    [
        ("0", "stepsizes.condition:Condition.largest_gamma", 1, "unexpected RuntimeError"),
        ("0", SERVER_STEP, 5, "unexpected RuntimeError"),
        ("1", "objectives.logistic:Logistic.smoothness", 1, "rank 1 failed"),
        ("2", CLIENT_STEP, 5, "rank 2 failed"),
        ("1,2", CLIENT_STEP, 5, "rank 1 failed"),
    ],
)
def test_an_exception_on_any_rank_ends_the_job(flags, where, function, call, beginning):
    message = with_fault(flags, where, function, call, "bug").error(status=1)
    assert message.startswith(beginning)
    assert message.count("RuntimeError: planted") == 1


def test_an_error_from_mpi_is_passed_on_without_a_traceback(flags):
    message = with_fault(flags, "0", SERVER_STEP, 5, "mpi").error(status=1)
    assert message.startswith("the MPI library reports: ")


def test_the_log_keeps_the_rounds_before_a_failure(flags):
    message = with_fault(flags, "2", CLIENT_STEP, 5, "memory").error(status=1)
    assert message.startswith("rank 2 failed: out of memory")
    log = read_log("log.h5")
    assert (log["status"], list(log["round"])) == ("interrupted", [0, 1, 2, 3, 4])
    assert log["x"].tobytes() == run(*flags, "--rounds", 4)["x"].tobytes()


@pytest.mark.parametrize(
    ("where", "function", "fault"),
    [
        ("0", SERVER_STEP, "kill"),
        ("0", SERVER_STEP, "exit"),
        ("1", CLIENT_STEP, "kill"),
        ("1", CLIENT_STEP, "exit"),
        ("2", CLIENT_STEP, "vanish"),
    ],
)
def test_a_rank_that_leaves_takes_the_job_with_it(flags, where, function, fault):
    assert with_fault(flags, where, function, 5, fault).status != 0
    assert read_log("log.h5")["status"] in ("running", "interrupted")


def test_a_bad_flag_is_reported_once_by_21_ranks():
    assert spawn("--method", "sgd", ranks=21).error().startswith("--method 'sgd' is unknown")


def test_faulty_shards_on_several_ranks_give_one_error_and_no_log(flags):
    for client in (1, 3):
        Path(f"shards/client{client}").write_text("1 1:1\n-1 2:nan\n")
    assert spawn(*flags, ranks=5).error().startswith("shards/client1, line 2:")
    assert not Path("log.h5").exists()


def test_more_ranks_than_clients_are_refused(flags):
    assert "launch at most 5 ranks" in spawn(*flags, ranks=6).error()


@pytest.mark.parametrize("ranks", [None, 3])
def test_a_diverging_run_stops_and_says_so(flags, ranks):
    outcome = attempt(*flags, "--stepsize-scale", 300, ranks=ranks)
    assert outcome.error(status=3).startswith("the run diverged")
    assert "no guarantee" in outcome.err
    log = read_log("log.h5")
    assert log["status"] == "diverged"
    assert log["round"][-1] < 500


@pytest.mark.parametrize("scale", [300, 1e300])
def test_divergence_is_found_with_logging_off(flags, scale):
    attempt(*flags, "--stepsize-scale", scale, "--log-every", 0).error(status=3)
    assert read_log("log.h5")["round"][-1] < 500


@pytest.mark.parametrize("ranks", [None, 3])
@pytest.mark.parametrize("fault", ["sigint", "sigterm"])
def test_a_signal_ends_the_run_after_its_round(flags, ranks, fault):
    outcome = with_fault([*flags, "--log-every", 0], "0", SERVER_STEP, 7, fault, ranks)
    assert outcome.status == 130
    assert "interrupted at round 7" in outcome.out
    log = read_log("log.h5")
    assert (log["status"], list(log["round"])) == ("interrupted", [0, 7])


def test_a_signal_during_set_up_ends_the_job_at_once(flags):
    function = "stepsizes.condition:Condition.largest_gamma"
    assert with_fault(flags, "0", function, 1, "sigint").error(130).startswith("interrupted")
    assert not Path("log.h5").exists()


def test_progress_shows_under_mpirun_and_stopping_the_launcher_keeps_the_log(flags):
    with started(*flags, "--tol", 0, "--rounds", 10**9, ranks=3) as job:
        rows = (line for line in job.stdout if line.strip()[:1].isdigit())
        first, second = next(rows), next(rows)
        job.send_signal(signal.SIGTERM)
        finish(job)
    shown = int(second.split()[0].replace(",", ""))
    assert (first.split()[0], shown > 0) == ("0", True)
    log = read_log("log.h5")
    # Open MPI gives its ranks only a moment before it kills them.
    if "Open MPI" not in log["transport"]:
        assert log["status"] == "interrupted"
        assert log["round"][-1] >= shown
    assert np.isfinite(log["x"]).all()
