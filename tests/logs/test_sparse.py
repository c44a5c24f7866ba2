"""Long, sparse iterates in the log: dense to every reader, and never written out needlessly."""

import tracemalloc
import zlib
from contextlib import contextmanager
from pathlib import Path

import h5py
import numpy as np
import pytest

from detvr_mpi._utils.arrays import SparseVector
from detvr_mpi.datasets.conventions import Conventions
from detvr_mpi.logs.reader import load_log
from detvr_mpi.logs.writer import LogFile
from detvr_mpi.model import Model
from tests.support.jobs import detvr, read_log
from tests.support.records import new_run

pytestmark = pytest.mark.slow

LOG = Path("log.h5")
WIDE = 2**24
DENSE_BYTES = 8 * WIDE


def scattered(length, count, seed=0):
    rng = np.random.default_rng(seed)
    indices = np.sort(rng.choice(length, count, replace=False))
    return SparseVector(length, indices, rng.normal(size=count))


def bits(vector):
    return np.asarray(vector).tobytes()


@contextmanager
def allocating_under(limit):
    tracemalloc.start()
    try:
        yield
        assert tracemalloc.get_traced_memory()[1] < limit
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("length", [5, 2**16, 3 * 2**16 + 1])
def test_plain_h5py_and_a_resumed_job_read_each_save_bit_for_bit(length):
    odd = SparseVector(length, np.array([0, 1, 2, length - 1]), np.array([-0.0, 0, np.nan, 5e-324]))
    few, none = scattered(length, 3), scattered(length, 0)
    run = new_run(2)
    for save, vector in enumerate([none, odd, few, np.ones(length), few, none]):
        run.x, run.x_sampled, run.checkpoint = vector, few, {"x_sampled": vector}
        with LogFile.reopen(LOG) if save else LogFile.create(LOG, overwrite=False) as log:
            log.save({}, [run])
        plain = read_log(LOG)
        assert (bits(plain["x"]), bits(plain["x_sampled"])) == (bits(vector), bits(few))
        with LogFile.reopen(LOG) as log:
            (record,) = log.records
        for stored in (record.x, record.checkpoint["x_sampled"]):
            assert (type(stored), bits(stored)) == (type(vector), bits(vector))


@pytest.mark.parametrize(("count", "most_bytes"), [(4, 60_000), (60_000, 3_000_000)])
def test_saving_and_reopening_follow_the_entries_and_not_the_length(count, most_bytes):
    run = new_run(2)
    run.x, run.x_sampled = scattered(WIDE, count), scattered(WIDE, count, seed=1)
    with allocating_under(DENSE_BYTES / 8):
        with LogFile.create(LOG, overwrite=False) as log:
            log.save({}, [run])
        with LogFile.reopen(LOG) as log:
            (record,) = log.records
    assert LOG.stat().st_size < most_bytes
    assert (bits(record.x.indices), bits(record.x.values)) == (
        bits(run.x.indices),
        bits(run.x.values),
    )


def test_only_a_changed_vector_is_written_again_and_its_room_is_used_again(monkeypatch):
    run, packed, compress = new_run(2), [], zlib.compress
    monkeypatch.setattr(zlib, "compress", lambda *given: packed.append(1) or compress(*given))
    run.x, run.x_sampled = scattered(2**18, 200), scattered(2**18, 200, seed=1)
    with LogFile.create(LOG, overwrite=False) as log:
        log.save({}, [run])
        assert len(packed) == 8
        size = LOG.stat().st_size
        for _ in range(30):
            run.x.values[:] += 1
            log.save({}, [run])
    with LogFile.reopen(LOG) as log:
        log.save({}, log.records)
    assert len(packed) == 8 + 30 * 4
    assert bits(read_log(LOG)["x"]) == bits(run.x)
    assert LOG.stat().st_size < 1.5 * size


def test_a_dataset_that_another_tool_has_repacked_is_still_read():
    run = new_run(2)
    run.x = scattered(2**17, 9)
    with LogFile.create(LOG, overwrite=False) as log:
        log.save({}, [run])
    with h5py.File(LOG, "r+") as file:
        group = file["runs/000-gd"]
        attributes = dict(group.pop("x").attrs)
        group.create_dataset("x", data=np.asarray(run.x)).attrs.update(attributes)
    assert bits(load_log(LOG).runs[0].x) == bits(run.x)


def test_a_summary_writes_out_no_iterate_and_a_prediction_only_its_own():
    Path("rows").write_text("1 1:1\n-1 2:1\n")
    flags = ["--data", "rows", "--clients", 2, "--method", "marina,gd", "--rounds", 2]
    assert detvr("run", *flags, "--out", LOG).status == 0
    x = scattered(WIDE, 1000)
    with LogFile.reopen(LOG) as log:
        for run in log.records:
            run.x, run.x_sampled, run.features = x, x, WIDE
            run.config = run.config | {"features": WIDE}
        log.save(log.attributes, log.records)
    Path("new").write_text(f"0 {x.indices[-1] + 1}:2\n")
    with allocating_under(DENSE_BYTES / 4):
        assert detvr("summary", LOG).status == 0
    with allocating_under(1.3 * DENSE_BYTES):
        outcome = detvr("predict", LOG, "new", "--columns", "score", "--no-header")
    assert float(outcome.out) == 2 * x.values[-1]
    run = load_log(LOG).runs[0]
    assert (type(run.x), run.x.flags.writeable, run.x is run.x) == (np.ndarray, False, True)
    assert np.array_equal(run.x, x)


def test_a_model_writes_out_a_sparse_iterate_once():
    x = SparseVector(WIDE + 1, np.array([3, WIDE]), np.array([2.0, -1.0]))
    with allocating_under(1.1 * DENSE_BYTES):
        model = Model.from_iterate(x, "least-squares", Conventions(WIDE, 1))
    assert (len(model.weights), model.weights[3], model.intercept) == (WIDE, 2, -1)
    assert not model.weights.flags.writeable
