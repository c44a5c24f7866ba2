"""Data by name. Every download here is from a server of the test's own, on loopback."""

import socket
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path

import pytest

from detvr_mpi.datasets import catalogue, download
from detvr_mpi.datasets.libsvm.reader import read_batches
from detvr_mpi.errors import InputError
from tests.support.jobs import detvr, read_log, run

CACHE = Path("cache/detvr")


def made_up(rows=1605, features=119):
    """Rows of a1a's extent."""
    return "".join(f"{row % 2} {1 + row % 7}:1 {features}:1\n" for row in range(rows)).encode()


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        server = self.server
        server.asked.append(self.path)
        self.send_response(server.status)
        self.send_header("Content-Length", str(len(server.body) + server.withheld))
        self.end_headers()
        self.wfile.write(server.body)

    def log_message(self, *_):
        pass


@pytest.fixture(autouse=True)
def server(monkeypatch, tmp_path):
    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.asked, server.status, server.body, server.withheld = [], 200, made_up(), 0
        monkeypatch.setenv("DETVR_DATA_URL", f"http://127.0.0.1:{server.server_port}/sets/")
        monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
        monkeypatch.setenv("no_proxy", "*")
        thread = threading.Thread(target=server.serve_forever, args=[0.005])
        thread.start()
        yield server
        server.shutdown()
        thread.join()


@pytest.fixture
def folder(monkeypatch):
    """An empty DETVR_DATA."""
    Path("mine").mkdir()
    monkeypatch.setenv("DETVR_DATA", "mine")
    return Path("mine")


def refusal(name="a1a"):
    with pytest.raises(InputError) as caught:
        catalogue.locate(name, print)
    assert not list(CACHE.glob("*"))
    return str(caught.value)


def test_a_set_is_downloaded_once_with_progress_and_keeps_its_own_width(
    server, folder, monkeypatch
):
    monkeypatch.setattr(download, "REPORT_INTERVAL", 0)
    first = detvr("run", "--data", "a1a", "--rounds", 1, "--out", "log.h5")
    assert "downloading http://127.0.0.1" in first.err
    assert "a1a: 19 of 19 kB" in first.err
    assert read_log("log.h5")["features"] == 119
    assert detvr("run", "--data", "a1a", "--rounds", 1, "--tol", 0).err == ""
    assert server.asked == ["/sets/a1a"]
    assert [(path.name, path.read_bytes()) for path in CACHE.iterdir()] == [("a1a", made_up())]


@pytest.mark.mpi
def test_only_the_server_downloads(server, folder):
    assert run("--data", "a1a", "--rounds", 1, ranks=3)["rows"] == 1605
    assert server.asked == ["/sets/a1a"]


@pytest.mark.parametrize("name", ["a1a", "not-in-the-collection"])
def test_a_path_wins_over_the_users_folder_and_that_over_the_cache(server, folder, name):
    CACHE.mkdir(parents=True)
    for place in (CACHE, folder, Path()):
        (place / name).touch()
        assert catalogue.locate(name, print).samefile(place / name)
    assert not server.asked


def test_a_name_with_a_folder_in_it_is_only_a_path(server, folder):
    assert "cannot read a1a: No such file" in detvr("run", "--data", "./a1a").error()
    assert not server.asked


def test_an_unknown_name_is_refused_with_the_nearest(server, folder):
    message = refusal("mushroom")
    assert "a1a to a9a" in message
    assert message.endswith("did you mean mushrooms?")
    assert not server.asked


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"status": 404}, "the server answers 404 Not Found"),
        ({"withheld": 3}, "the connection closed after 19,260 of 19,263 bytes"),
        ({"body": made_up(rows=1604)}, "has 1,604 rows and 119 features, but the set has 1,605"),
        ({"body": made_up(features=124)}, "and 124 features"),
        ({"body": made_up(features=60)}, "and 60 features"),
        ({"body": b"<html>Log in</html>"}, "what came, line 1: not LibSVM; it looks like an HTML"),
        ({"body": b""}, "what came is empty"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_download_is_refused_and_leaves_nothing(server, folder, change, cause):
    vars(server).update(change)
    assert cause in refusal()


def test_an_endless_download_is_cut_short(folder, monkeypatch):
    monkeypatch.setattr(download, "LARGEST", 1000)
    assert "goes on past 1,000 bytes" in refusal()


@pytest.mark.parametrize(("listens", "cause"), [(False, "refused"), (True, "timed out")])
def test_offline_the_error_says_where_to_put_the_file(folder, monkeypatch, listens, cause):
    monkeypatch.setattr(download, "PATIENCE", 0.05)
    with socket.socket() as mute:
        mute.bind(("127.0.0.1", 0))
        if listens:
            mute.listen()
        monkeypatch.setenv("DETVR_DATA_URL", f"http://127.0.0.1:{mute.getsockname()[1]}")
        message = refusal()
    assert cause in message
    assert f"save it as {CACHE.resolve()}/a1a, or in a folder that DETVR_DATA names" in message


@pytest.mark.parametrize(("value", "cause"), [("off", "is off"), ("sets", "must start with http")])
def test_no_download_is_tried_without_an_address(folder, monkeypatch, value, cause):
    monkeypatch.setenv("DETVR_DATA_URL", value)
    assert cause in refusal()


def test_a_cache_that_cannot_be_written_is_named(folder):
    Path("cache").touch()
    assert "Set XDG_CACHE_HOME" in refusal()


@pytest.mark.parametrize(
    "name",
    "a1a a1a.t a3a a9a w8a mushrooms phishing splice german.numer breast-cancer".split(),  # noqa: SIM905
)
def test_the_public_files_pass_the_check_of_a_download(server, real_data, monkeypatch, name):
    server.body = real_data(name).read_bytes()
    monkeypatch.delenv("DETVR_DATA")
    path = catalogue.locate(name, print)
    assert sum(len(batch.rows) for batch in read_batches(path)) == catalogue.SETS[name].rows
