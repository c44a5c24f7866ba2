import gc
import os
from importlib.util import find_spec
from pathlib import Path

import pytest
from hypothesis import settings

from detvr_mpi._utils.blas import limit_blas_threads

# As in a job, and before any test loads NumPy: the thread count can change the last bit.
limit_blas_threads()

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")

pytest.register_assert_rewrite("tests.support.jobs")


@pytest.fixture(autouse=True)
def _own_folder(tmp_path, monkeypatch):
    """Each test works in an empty folder."""
    monkeypatch.chdir(tmp_path)


@pytest.fixture(autouse=True, scope="session")
def _offline(tmp_path_factory):
    """No test downloads a data set, or finds one in the user's cache."""
    os.environ.update(DETVR_DATA_URL="off", XDG_CACHE_HOME=str(tmp_path_factory.mktemp("cache")))


@pytest.fixture(scope="session")
def real_data():
    """Gives the path of a public LibSVM set, or skips the test."""

    def find(name):
        folder = os.environ.get("DETVR_DATA")
        if not (folder and Path(folder, name).is_file()):
            pytest.skip(f"needs the data set {name} in the folder that DETVR_DATA names")
        return Path(folder, name)

    return find


@pytest.fixture(scope="session")
def compiled():
    """Skips the test on a machine that had no C compiler."""
    if find_spec("detvr_mpi.kernels.compiled") is None:
        pytest.skip("needs the compiled modules, which were not built")


@pytest.fixture(params=["compiled", "numpy"])
def kernel(request, monkeypatch):
    """Runs the test, and the jobs that it starts, once on each kernel."""
    if request.param == "compiled":
        request.getfixturevalue("compiled")
    monkeypatch.setenv("DETVR_KERNEL", request.param)
    return request.param


def pytest_configure():
    if folder := os.environ.get("DETVR_DATA"):
        os.environ["DETVR_DATA"] = str(Path(folder).resolve())


@pytest.hookimpl(optionalhook=True)
def pytest_xdist_auto_num_workers():
    """One more than the cores, as the worker that has the containers mostly waits."""
    return min((os.cpu_count() or 1) + 1, 8)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if not any(map(item.get_closest_marker, ("slow", "mpi", "cluster"))):
            item.add_marker("quick")
    # A long file must not be left to the end, when the other workers would wait for it.
    items.sort(key=_length_of_file, reverse=True)


def _length_of_file(item):
    marks = {mark.name for mark in item.getparent(pytest.Module).own_markers}
    return "cluster" in marks, bool(marks & {"slow", "mpi"})


def pytest_collection_finish():
    gc.freeze()  # Or every full collection would go through all the libraries and tests again.
