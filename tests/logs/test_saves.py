"""What a save guarantees: the content, its cost, and a log that stays whole whatever happens."""

import errno
import fcntl
import os
import resource
import sys
from contextlib import contextmanager
from copy import deepcopy
from itertools import count, groupby
from pathlib import Path

import h5py
import numpy as np
import pytest

from detvr_mpi.errors import InputError, JobError
from detvr_mpi.logs.record import Status
from detvr_mpi.logs.storage import copies
from detvr_mpi.logs.storage.steady import read_steadily
from detvr_mpi.logs.writer import FORMAT_VERSION, LogFile
from tests.support.records import advance, assert_holds, contents, new_run, refusing, stored

LOG = Path("log.h5")


@pytest.fixture
def log():
    with LogFile.create(LOG, overwrite=False) as file:
        yield file


def go_on(log, run, saves):
    for _ in range(saves):
        advance(run, 300, state=5000)
        log.save({}, [run])


def change_at_random(runs, rng):
    if not runs or rng.random() < 0.15:
        runs.append(new_run(seed=len(runs)))
        return
    run = runs[rng.integers(len(runs))]
    del run.history[rng.choice([len(run.history), -1, rng.integers(len(run.history) + 1)]) :]
    advance(run, rng.choice([0, 1, 700]), state=rng.choice([0, 9000, rng.integers(99_000)]))
    if rng.random() < 0.5:
        run.checkpoint["zeros"] = np.zeros(rng.choice([0, 1, 9, 40], rng.integers(3)))
    run.status = list(Status)[rng.integers(len(Status))]
    run.momentum = rng.choice([None, 0.25, 0.5])
    run.config["rounds"] = int(rng.integers(3))


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "has_links"), [(0, True), (1, True), (2, False)])
def test_the_log_follows_any_changes_across_resumes(seed, has_links, monkeypatch):
    if not has_links:
        monkeypatch.setattr(os, "link", refusing(errno.EPERM))
    rng = np.random.default_rng(seed)
    runs = []
    for life in range(3):
        with LogFile.reopen(LOG) if life else LogFile.create(LOG, overwrite=False) as log:
            assert list(map(contents, log.records)) == list(map(contents, runs))
            runs = log.records
            for _ in range(10):
                for _ in range(rng.integers(1, 4)):
                    change_at_random(runs, rng)
                log.save({}, runs)
                assert_holds(LOG, runs)
        assert list(Path().iterdir()) == [LOG]


def test_odd_arrays_and_values_come_back_as_they_were():
    run = new_run(2)
    run.history[1] = run.history[1]._replace(objective=np.inf, grad_norm_sq=np.nan)
    run.checkpoint = {
        "scalar": np.array(2**63, np.uint64),
        "empty": np.zeros((4, 0), np.uint8),
        "flags": np.array([True, False]),
        "strided": np.array([[-0.0, np.nan], [5e-324, 1]]).T,
    }
    attributes = {"rows": 3, "label": -1.0, "data": "é", "study": [{"p": None}], "absent": None}
    with LogFile.create(LOG, overwrite=False) as log:
        log.save(attributes | {"dropped": 1, "rows": "many"}, [run])
        log.save(attributes, [run])
    with LogFile.reopen(LOG) as log:
        (record,) = log.records
    assert contents(record) == contents(run)
    assert (record.momentum, record.status) == (None, Status.RUNNING)
    assert {name: repr(value) for name, value in log.attributes.items()} == {
        "rows": "3",
        "label": "-1.0",
        "data": "'é'",
        "study": """'[{"p": null}]'""",
        "format_version": "1",
    }


def test_a_save_of_one_run_leaves_the_others(log):
    runs = [new_run(3, state=10, seed=seed) for seed in range(3)]
    log.save({}, runs)
    runs[1].x += 1
    runs[1].checkpoint["clients"] += 1
    log.save({}, runs[1:2], first=1)
    assert_holds(LOG, runs)


def traffic():
    """The bytes that this process has read and written, as the kernel counts them."""
    counters = Path("/proc/self/io")
    if not counters.exists():
        pytest.skip("needs Linux's count of a process's input and output")
    return np.array(counters.read_text().split()[1:4:2], int)


def cost_of_a_save(name, finished, points, state):
    runs = [new_run(50, state=100_000, seed=seed) for seed in range(finished)]
    runs.append(new_run(points))
    with LogFile.create(Path(name), overwrite=False) as log:
        log.save({}, runs)
        for _ in range(3):  # The first two saves each make a whole copy.
            advance(runs[-1], 10, state)
            before = traffic()
            log.save({}, runs[-1:], finished)
        return traffic() - before


def test_a_save_costs_what_is_new_however_much_is_old():
    short = cost_of_a_save("short.h5", finished=0, points=10, state=100)
    long = cost_of_a_save("long.h5", finished=60, points=50_000, state=100)
    assert Path("long.h5").stat().st_size > 100 * Path("short.h5").stat().st_size
    assert (long < 3 * short).all(), (short, long)


def test_a_checkpoint_is_written_once_a_save():
    _, written = cost_of_a_save("log.h5", finished=0, points=10, state=4_000_000)
    assert 4_000_000 < written < 4_200_000


@pytest.mark.parametrize("growth", [0, 1000])
def test_rewritten_checkpoints_do_not_bloat_the_file(log, growth):
    run = new_run()
    for save in range(25):
        advance(run, 1, state=200_000 + growth * save)
        log.save({}, [run])
    assert LOG.stat().st_size < 2.5 * run.checkpoint["clients"].size


def test_at_every_line_of_a_save_the_log_is_the_old_one_or_the_new(log):
    def look(frame, *_):
        if frame.f_code.co_filename != copies.__file__:
            return None
        seen.append(LOG.read_bytes())
        return look

    run = new_run()
    go_on(log, run, 1)
    for _ in range(3):
        before, seen, tracer = LOG.read_bytes(), [], sys.gettrace()
        sys.settrace(look)
        try:
            go_on(log, run, 1)
        finally:
            sys.settrace(tracer)
        assert [content for content, _ in groupby(seen)] == [before, LOG.read_bytes()]


@contextmanager
def files_limited_to(size):
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


@pytest.mark.parametrize("saves", [1, 2, 3])
def test_a_write_cut_short_loses_nothing_and_a_later_save_succeeds(log, saves):
    run = new_run()
    go_on(log, run, saves)
    before = LOG.read_bytes()
    advance(run, 5000, state=5000)
    with files_limited_to(len(before) + 999), pytest.raises(JobError, match=r"too large.*--resume"):
        log.save({}, [run])
    assert LOG.read_bytes() == before
    for _ in range(3):
        go_on(log, run, 1)
        assert_holds(LOG, [run])


@pytest.mark.parametrize("call", ["fsync", "replace", "open", "pread"])
def test_a_failing_disk_leaves_the_last_save(log, call, monkeypatch):
    run = new_run()
    go_on(log, run, 3)
    before = LOG.read_bytes()
    with monkeypatch.context() as patch:
        patch.setattr(os, call, refusing(errno.EIO))
        with pytest.raises(JobError, match="Input/output error"):
            go_on(log, run, 1)
    assert LOG.read_bytes() == before
    go_on(log, run, 2)
    assert_holds(LOG, [run])
    log.close()
    assert list(Path().iterdir()) == [LOG]


@pytest.mark.parametrize("sign", ["lock", "lease"])
def test_a_plain_reader_keeps_the_save_that_it_opened(log, sign, monkeypatch):
    if sign == "lock":
        monkeypatch.setattr(copies, "_is_leasable", lambda _: False)
    elif not copies._has_leases(Path()):
        pytest.skip("needs a file system with leases")
    run = new_run()
    go_on(log, run, 3)
    opened = deepcopy(run)
    with h5py.File(LOG, locking=sign == "lock") as file:
        go_on(log, run, 4)
        assert stored(file) == [contents(opened)]
    assert_holds(LOG, [run])


@pytest.mark.parametrize("keep", [os.link, os.rename])
def test_a_log_that_the_user_links_or_moves_is_not_written_again(log, keep):
    run = new_run()
    go_on(log, run, 3)
    kept = deepcopy(run)
    keep(LOG, "kept.h5")
    go_on(log, run, 4)
    assert_holds("kept.h5", [kept])
    assert_holds(LOG, [run])


@pytest.mark.parametrize("may_link", [True, False])
def test_a_reader_gets_one_whole_save_without_locks_or_leases(log, may_link, monkeypatch):
    monkeypatch.setattr(fcntl, "flock", refusing(errno.ENOLCK))
    monkeypatch.setattr(copies, "_is_leasable", lambda _: False)
    run = new_run()
    go_on(log, run, 3)
    opened = deepcopy(run)
    attempts = count(1)
    link = os.link

    def read(file):
        monkeypatch.setattr(os, "link", link)
        if next(attempts) == 1:
            go_on(log, run, 4)
        return stored(file)

    if not may_link:
        monkeypatch.setattr(os, "link", refusing(errno.EACCES))
    assert read_steadily(LOG, read) == [contents(opened if may_link else run)]
    log.close()
    assert list(Path().iterdir()) == [LOG]


def test_a_symbolic_link_and_the_permissions_outlast_saves():
    Path("elsewhere").mkdir()
    LOG.symlink_to("elsewhere/real.h5")
    run = new_run()
    with LogFile.create(LOG, overwrite=False) as log:
        go_on(log, run, 2)
        LOG.chmod(0o600)
        go_on(log, run, 1)
    assert LOG.is_symlink()
    assert LOG.stat().st_mode & 0o777 == 0o600
    assert_holds("elsewhere/real.h5", [run])


def test_a_log_that_is_never_saved_leaves_nothing():
    LogFile.create(Path("new/folders", "n" * 250 + ".h5"), overwrite=False).close()
    assert not list(Path().iterdir())


def test_a_file_that_appears_before_the_first_save_is_kept(log):
    LOG.write_text("mine")
    with pytest.raises(JobError, match="File exists"):
        log.save({}, [])
    assert LOG.read_text() == "mine"


def from_the_future():
    with h5py.File(LOG, "r+") as file:
        file.attrs["format_version"] = FORMAT_VERSION + 1


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (LOG.unlink, "does not exist"),
        (lambda: LOG.write_text("+1 1:1"), "not an HDF5 log"),
        (lambda: os.truncate(LOG, 3000), "damaged"),
        (lambda: h5py.File(LOG, "w").close(), "not a log of detvr-mpi"),
        (from_the_future, "upgrade"),
    ],
)
def test_what_cannot_be_resumed_is_refused_and_left_alone(log, spoil, cause):
    go_on(log, new_run(), 1)
    log.close()
    spoil()
    before = {path: path.read_bytes() for path in Path().iterdir()}
    with pytest.raises(InputError, match=cause):
        LogFile.reopen(LOG)
    assert {path: path.read_bytes() for path in Path().iterdir()} == before
