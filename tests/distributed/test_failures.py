"""Whatever goes wrong, and wherever, the whole job ends and says why once."""

import os
import socket
import time
from contextlib import suppress
from pathlib import Path

import pytest

from detvr_mpi.methods.dasha import DashaServer
from tests.support.jobs import (
    PROGRAMS,
    assert_same_runs,
    attempt,
    detvr,
    read_log,
    run,
    spawn,
    study,
)
from tests.support.problems import generate

SERVER_STEP = "methods.marina:MarinaServer.step"
CLIENT_STEP = "methods.marina:MarinaClients.step"


@pytest.fixture
def flags():
    return [*generate().write_shards(), "--out", "log.h5"]


def with_fault(flags, where, function, call, fault):
    return spawn(*flags, ranks=3, program=[PROGRAMS / "faulty.py", where, function, call, fault])


def assert_resumes(flags):
    assert detvr("run", "--resume", "log.h5").status == 0
    assert_same_runs("log.h5", study(*flags))


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("where", "function", "call", "beginning"),
    [
        ("0", SERVER_STEP, 5, "unexpected RuntimeError"),
        ("1,2", "objectives.linear:LinearObjective.smoothness", 1, "rank 1 failed"),
    ],
)
def test_an_exception_on_any_rank_ends_the_job(flags, where, function, call, beginning):
    message = with_fault(flags, where, function, call, "bug").error(status=1)
    assert message.startswith(beginning)
    assert message.count("RuntimeError: planted") == 1


@pytest.mark.mpi
def test_an_error_from_mpi_is_passed_on_without_a_traceback(flags):
    message = with_fault(flags, "0", SERVER_STEP, 5, "mpi").error(status=1)
    assert message.startswith("the MPI library reports: ")


@pytest.mark.mpi
def test_the_log_keeps_the_rounds_before_a_failure(flags):
    message = with_fault(flags, "2", CLIENT_STEP, 5, "memory").error(status=1)
    assert message.startswith("rank 2 failed: out of memory")
    log = read_log("log.h5")
    assert (log["status"], list(log["round"])) == ("interrupted", [0, 1, 2, 3, 4])
    assert log["x"].tobytes() == run(*flags, "--rounds", 4)["x"].tobytes()
    assert_resumes(flags)


@pytest.mark.parametrize("log_every", [1, 4])
def test_rounds_logged_after_the_last_checkpoint_are_run_again(flags, log_every, monkeypatch):
    def fail_in_round_9(server, number, exchange):
        if number == 9:
            raise MemoryError
        step(server, number, exchange)

    flags += ["--method", "det-dasha", "--log-every", log_every]
    assert attempt(*flags, "--rounds", 3).status == 0
    step = DashaServer.step
    with monkeypatch.context() as patch:
        patch.setattr(DashaServer, "step", fail_in_round_9)
        assert "out of memory" in attempt("--resume", "log.h5", "--rounds", 12).error(status=1)
    assert read_log("log.h5")["round"][-1] == 8
    assert_resumes([*flags, "--rounds", 12])


@pytest.mark.mpi
@pytest.mark.parametrize("fault", ["exit", "vanish"])
def test_a_rank_that_leaves_takes_the_job_with_it(flags, fault):
    outcome = with_fault(flags, "2", CLIENT_STEP, 5, fault)
    assert outcome.status != 0
    assert fault == "vanish" or "rank 2 failed" in outcome.err
    assert read_log("log.h5")["status"] in ("running", "interrupted")


def command_lines():
    for path in Path("/proc").glob("[0-9]*"):
        with suppress(OSError):
            yield os.fsdecode((path / "cmdline").read_bytes())


def assert_no_process_has(word):
    """A launcher may return a moment before its ranks are gone."""
    deadline = time.monotonic() + 30
    while any(word in line for line in command_lines()):
        assert time.monotonic() < deadline
        time.sleep(0.1)


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("where", "function", "name"),
    [("2", CLIENT_STEP, "rank 2"), ("0", SERVER_STEP, "the server (rank 0)")],
)
def test_a_rank_that_stops_answering_is_named_and_the_job_resumes(flags, where, function, name):
    log = os.path.realpath("log.h5")
    flags += ["--rounds", 9, "--timeout", 2, "--checkpoint-every", 0, "--out", log]
    outcome = with_fault(flags, where, function, 5, "pause")
    host = socket.gethostname().partition(".")[0]
    assert f"{name} on {host}" in outcome.error(status=1)
    assert "stopped answering: no sign of life for 2 s" in outcome.err
    assert_no_process_has(log)
    assert read_log(log)["round"][-1] == 4
    assert_resumes(flags)


@pytest.mark.mpi
def test_ranks_that_are_only_slow_are_waited_for(flags):
    """The server and a client each take their turn at being slow, and a third rank waits."""
    flags += ["--rounds", 9, "--tol", 0, "--timeout", 1.2]
    outcome = with_fault(flags, "0,2", "linalg.matrix:Matrix.__matmul__", 5, "slow")
    assert (outcome.status, outcome.err, outcome.out.count("dawdled")) == (0, "", 2)


LATE_START = """
import signal, sys
from detvr_mpi.cli.main import main
from detvr_mpi.transport.mpi import launcher, startup

startup.SHORTEST_START = startup._GRACE_OF_RANK_1 = 1
if launcher.Launch.detect().rank == int(sys.argv[1]):
    signal.raise_signal(signal.SIGSTOP)
sys.exit(main(["run", "--timeout=1.5"]))
"""


@pytest.mark.mpi
@pytest.mark.parametrize("absent", [0, 1])
def test_a_rank_that_never_joins_ends_the_job(absent):
    outcome = spawn(absent, ranks=2, program=["-c", LATE_START])
    assert outcome.status != 0
    assert outcome.err.count("error: the ranks have not all joined the job after 1.5 s") == 1


@pytest.mark.parametrize("timeout", [0.5, "nan"])
def test_a_timeout_too_short_to_keep_is_refused(flags, timeout):
    assert "at least 1 second" in attempt(*flags, "--timeout", timeout).error()


@pytest.mark.mpi
def test_a_bad_flag_is_reported_once():
    assert spawn("--method", "sgd", ranks=4).error().startswith("--method 'sgd' is unknown")


@pytest.mark.mpi
def test_faulty_shards_on_several_ranks_give_one_error_and_no_log(flags):
    for client in (1, 3):
        Path(f"shards/client{client}").write_text("1 1:1\n-1 2:nan\n")
    assert spawn(*flags, ranks=3).error().startswith("shards/client1, line 2:")
    assert not Path("log.h5").exists()


@pytest.mark.mpi
def test_more_ranks_than_clients_are_refused():
    assert "launch at most 2 ranks" in spawn(*generate([9]).write_shards(), ranks=3).error()


@pytest.mark.parametrize("ranks", [None, pytest.param(3, marks=pytest.mark.mpi)])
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
