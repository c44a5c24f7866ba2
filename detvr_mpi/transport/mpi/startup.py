"""A time limit on the start of a job, before the ranks can show each other signs of life.

MPI's start waits for every rank, and holds the interpreter's lock meanwhile. So it takes a second
process to keep the time.
"""

import os
import select
import signal
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from itertools import pairwise

from detvr_mpi._utils.console import print_error
from detvr_mpi.transport import DEFAULT_TIMEOUT, TIME_TO_PRINT
from detvr_mpi.transport.mpi.launcher import ONE_PROCESS, Launch

# In seconds. A rank that is only slow to start cannot say so, and gets at least this long.
SHORTEST_START = 60.0
# Rank 1 speaks only if rank 0 does not.
_GRACE_OF_RANK_1 = 10.0
_TICK = 0.5


@contextmanager
def limited_start(launch: Launch | None, arguments: Sequence[str]) -> Iterator[None]:
    """Kill this rank, and with it the job, if the block outlasts the command's --timeout."""
    is_too_late = "mpi4py.MPI" in sys.modules  # Not every MPI survives a fork.
    if launch is None or launch.size == 1 or launch.rank > 1 or is_too_late:
        yield
        return
    seconds = max(SHORTEST_START, _timeout(arguments))
    process, (lifeline, held_end) = os.getpid(), os.pipe()
    keeper = os.fork()
    if keeper == 0:
        try:
            os.close(held_end)
            if _stays_open(lifeline, seconds + launch.rank * _GRACE_OF_RANK_1):
                print_error(
                    f"the ranks have not all joined the job after {seconds:g} s. Look for a dead "
                    "machine, one without this installation, or a firewall between them; if they "
                    f"are only slow, raise --timeout. If there are no others, set {ONE_PROCESS}=1"
                )
                time.sleep(TIME_TO_PRINT)
                os.kill(process, signal.SIGKILL)
        finally:
            os._exit(0)
    os.close(lifeline)
    try:
        yield
    finally:
        with suppress(ChildProcessError, ProcessLookupError):  # As when SIGCHLD is ignored.
            os.kill(keeper, signal.SIGKILL)  # A helper that MPI forked may hold the pipe too.
            os.waitpid(keeper, 0)
        os.close(held_end)


def _stays_open(pipe: int, seconds: float) -> bool:
    """Time is counted in ticks, so that it stands while the whole job is suspended."""
    while seconds > 0:
        if select.select([pipe], [], [], _TICK)[0]:
            return False
        seconds -= _TICK
    return True


def _timeout(arguments: Sequence[str]) -> float:
    """The flag's value. The server alone parses the flags, and will report a bad one."""
    words = [part for argument in arguments for part in argument.split("=", 1)]
    seconds = DEFAULT_TIMEOUT
    for flag, value in pairwise(words):
        if flag == "--timeout":
            with suppress(ValueError):
                seconds = float(value)
    return seconds
