"""Windows, as far as it can be imitated: by its name, and without what Python lacks there."""

import pytest

from docker.cluster.tools import CHECKOUT
from tests.support.jobs import spawn

# The libraries come first, as they would look for their own files for Windows.
WINDOWS = """
import os, runpy, signal, subprocess, sys
{}
sys.platform = "win32"
sys.modules["fcntl"] = None
del signal.SIGUSR1, signal.SIGCONT, signal.SIGKILL, signal.SIGHUP, os.fork, os.getuid, os.getpgrp
"""


@pytest.mark.parametrize(
    "command",
    [
        "from detvr_mpi.cli.main import main; sys.exit(main(['doctor']))",
        "runpy.run_module('detvr_mpi.run', run_name='__main__')",
        f"runpy.run_path({str(CHECKOUT / 'docker' / 'run.py')!r})",
    ],
    ids=["detvr", "module", "docker"],
)
def test_a_command_says_in_one_line_where_it_would_run(command):
    outcome = spawn(program=["-c", WINDOWS.format("") + command])
    assert outcome.status != 0
    (line,) = outcome.err.splitlines()
    assert line.startswith("detvr: error: ")
    assert "Windows" in line
    assert "WSL 2" in line


PROGRAM = """
import detvr_mpi
from detvr_mpi import Model, Result, checks, parts

for use in ["detvr_mpi.fit()", "detvr_mpi.load_log('log.h5')", "import detvr_mpi.sklearn"]:
    try:
        exec(use)
    except detvr_mpi.InputError as error:
        print(error)
"""


@pytest.mark.slow
def test_a_program_is_told_the_same():
    outcome = spawn(program=["-c", WINDOWS.format("import sklearn.base") + PROGRAM])
    assert outcome.out.count("does not run on Windows itself") == 3, outcome.err
