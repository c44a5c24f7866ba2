"""Two jobs cannot write one log, and a dead job does not stand in the way."""

import errno
import fcntl
import os
import signal
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from threading import Barrier

import pytest

from detvr_mpi.errors import InputError, JobError
from detvr_mpi.logs.storage import lock
from detvr_mpi.logs.writer import LogFile
from tests.support.jobs import finish, started
from tests.support.records import assert_holds, new_run, refusing

pytestmark = pytest.mark.slow

LOG = Path("log.h5")

HOLDER = """
import signal
signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGUSR1])  # Before any thread starts.

from pathlib import Path
from detvr_mpi.logs.writer import LogFile

with LogFile.create(Path("log.h5"), overwrite=False) as log:
    for _ in range(3):
        log.save({"job": "first"}, [])
    print("saved", flush=True)
    signal.sigwait([signal.SIGUSR1])
    log.save({"job": "first, again"}, [])
"""


@pytest.fixture(params=["working", "missing", "apart for each host"])
def flock(request, monkeypatch):
    """Runs the test with each kind of file lock that a file system may have."""
    if request.param == "missing":
        monkeypatch.setattr(fcntl, "flock", refusing(errno.ENOSYS))
    elif request.param != "working":
        monkeypatch.setattr(fcntl, "flock", lambda *_: None)
        monkeypatch.setattr(lock, "_lock_scope", lambda _: os.urandom(8).hex())
    monkeypatch.setattr(lock, "PULSE_SECONDS", 0.02)
    return request.param


@contextmanager
def holder():
    with started(program=("-c", HOLDER)) as process:
        assert process.stdout.readline() == "saved\n", process.stderr.read()
        yield process


def suspend(process):
    process.send_signal(signal.SIGSTOP)
    os.waitpid(process.pid, os.WUNTRACED)


def test_a_second_job_is_refused_however_it_asks(flock):
    Path("alias.h5").symlink_to(LOG)
    run = new_run(3)
    with LogFile.create(LOG, overwrite=False) as first:
        with pytest.raises(InputError, match=f"another job .process {os.getpid()} on"):
            LogFile.create(LOG, overwrite=False)
        first.save({}, [])
        with pytest.raises(InputError, match="another job"):
            LogFile.create(LOG, overwrite=True)
        with pytest.raises(InputError, match="another job"):
            LogFile.reopen(Path("alias.h5"))
        first.save({}, [run])
    LogFile.reopen(LOG).close()
    assert_holds(LOG, [run])


def test_of_jobs_that_start_together_exactly_one_gets_the_log(flock):
    barrier = Barrier(4)

    def contend(_):
        barrier.wait()
        try:
            return LogFile.create(LOG, overwrite=True)
        except InputError:
            return None

    with ThreadPoolExecutor(4) as pool:
        for _ in range(10):
            (winner,) = filter(None, list(pool.map(contend, range(4))))
            winner.close()
    assert not list(Path().iterdir())


def test_a_killed_job_is_succeeded_and_cleared_away(flock, monkeypatch):
    # Where the lock tells, there is no wait: this one would outlast the test's time limit.
    monkeypatch.setattr(lock, "SILENCE_SECONDS", 1e6 if flock == "working" else 0.2)
    with holder() as process:
        process.kill()
        process.wait()
    assert len(list(lock.work_folder(LOG).iterdir())) == 2
    with LogFile.reopen(LOG) as log:
        assert log.attributes["job"] == "first"
        assert len(list(lock.work_folder(LOG).iterdir())) == 1
    assert list(Path().iterdir()) == [LOG]


def test_a_suspended_job_keeps_its_log_or_else_never_writes_it_again(flock, monkeypatch):
    monkeypatch.setattr(lock, "SILENCE_SECONDS", 0.2)
    with holder() as process:
        suspend(process)
        if flock == "working":
            with pytest.raises(InputError, match=f"process {process.pid}"):
                LogFile.reopen(LOG)
            return
        with LogFile.reopen(LOG) as log:
            runs = [new_run(3)]
            log.save({}, runs)
            process.send_signal(signal.SIGCONT)
            process.send_signal(signal.SIGUSR1)
            assert "no longer holds the log" in finish(process).err
            assert_holds(LOG, runs)
            log.save({}, runs)


def test_a_job_that_loses_the_log_just_before_the_rename_does_not_publish(monkeypatch):
    def replace_too_late(source, target):
        monkeypatch.setattr(os, "replace", replace)
        next(lock.work_folder(LOG).glob("*.claim")).unlink()  # As a job that takes over does.
        with LogFile.reopen(LOG) as second:
            second.save({}, runs)
        replace(source, target)

    replace, runs = os.replace, [new_run(3)]
    with LogFile.create(LOG, overwrite=False) as first:
        first.save({}, [])
        monkeypatch.setattr(os, "replace", replace_too_late)
        with pytest.raises(JobError):
            first.save({}, [new_run(9)])
    assert_holds(LOG, runs)
