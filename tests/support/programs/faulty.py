"""`detvr run` with a fault planted: faulty.py RANKS FUNCTION CALL FAULT [flags].

On the RANKS (joined by commas), call number CALL of FUNCTION (module:Class.method, within
detvr_mpi) meets the FAULT.
"""

import os
import signal
import sys
import time
from itertools import count
from pkgutil import resolve_name

from detvr_mpi.cli.main import main
from detvr_mpi.transport.mpi.launcher import Launch, join_job


def throw(error):
    raise error


def dawdle():
    """For longer than any rank would wait for one that is silent."""
    time.sleep(float(flags[flags.index("--timeout") + 1]) + 2.5)
    print("dawdled")


FAULTS = {
    "bug": lambda: throw(RuntimeError("planted")),
    "memory": lambda: throw(MemoryError()),
    "mpi": lambda: world.Send(b"", world.size),
    "exit": lambda: sys.exit(0),
    "pause": lambda: signal.raise_signal(signal.SIGSTOP),
    "slow": dawdle,
    "vanish": lambda: os._exit(7),
}

ranks, function, call, fault, *flags = sys.argv[1:]
world = join_job(Launch.detect())
if str(world.rank if world else 0) in ranks.split(","):
    owner_name, _, name = f"detvr_mpi.{function}".rpartition(".")
    owner, calls = resolve_name(owner_name), count(1)
    original = getattr(owner, name)

    def planted(*arguments):
        if next(calls) == int(call):
            FAULTS[fault]()
        return original(*arguments)

    setattr(owner, name, planted)
sys.exit(main(["run", *flags]))
