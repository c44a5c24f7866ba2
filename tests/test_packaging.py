"""The package as users get it: a wheel built from the source distribution.

`.ci/try-install` tries the compiled wheel, in a new environment.
"""

import os
import shutil
import subprocess
import sys
import sysconfig
import zipfile
from pathlib import Path

import pytest

from tests.support.jobs import ROOT, TIME_LIMIT, read_log, run, spawn

pytestmark = pytest.mark.slow

# The hook of an editable install would find in the checkout whatever the wheel lacks.
FROM_SITE = """
import runpy, sys
sys.meta_path[:] = [finder for finder in sys.meta_path if "editable" not in repr(finder)]
sys.path.insert(0, "site")
runpy.run_module("detvr_mpi.run", run_name="__main__")
"""


def unpack_wheel(**variables):
    """Build from a clean copy of the source, and unpack the wheel into site/."""
    built = shutil.ignore_patterns("*.so", "*.c", "__pycache__")
    shutil.copytree(ROOT / "detvr_mpi", "source/detvr_mpi", ignore=built)
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, "source")
    command = [sys.executable, "-m", "build", "--no-isolation", "--outdir", "dist", "source"]
    subprocess.run(command, env=os.environ | variables, check=True, timeout=TIME_LIMIT)
    (wheel,) = Path("dist").glob("*.whl")
    with zipfile.ZipFile(wheel) as archive:
        archive.extractall("site")


def test_a_wheel_built_without_a_compiler_gives_the_same_fit_and_says_why_it_is_slow(monkeypatch):
    unpack_wheel(CC="no-such-compiler")
    expected = run("--rounds", 20)

    monkeypatch.delenv("DETVR_KERNEL", raising=False)
    program = ["-c", FROM_SITE]
    outcome = spawn("--rounds", 20, "--clients", 20, "--out", "log.h5", ranks=3, program=program)
    assert outcome.status == 0, outcome.err
    assert outcome.err.count("the slower NumPy kernel serves") == 1
    log = read_log("log.h5")
    assert log["kernel"] == "numpy"
    assert log["x"] == pytest.approx(expected["x"], rel=1e-9)


def test_the_detvr_command_is_installed():
    command = [Path(sysconfig.get_path("scripts"), "detvr"), "run", "--rounds", "1", "--quiet"]
    subprocess.run([*command, "--out", "log.h5"], check=True, timeout=TIME_LIMIT)
    assert read_log("log.h5")["round"][-1] == 1
