"""The bare job from start to exit, against the time that its ranks take merely to start."""

import argparse
import shutil
import sys
from functools import partial
from pathlib import Path

from benchmarks.timing import compare, wall_seconds
from detvr_mpi.transport.mpi.probe import Mpirun

IDLE = [sys.executable, "-c", "import numpy, mpi4py.MPI"]
JOB = [sys.executable, "-m", "detvr_mpi.run"]


def launcher(ranks: int) -> list[str]:
    """The mpirun beside this Python, or else on the PATH, set to share this machine's cores."""
    path = shutil.which("mpirun", path=Path(sys.executable).parent) or "mpirun"
    return Mpirun.at(path).command(ranks)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=5)
    repeats = parser.parse_args().repeats
    commands = {
        "21 ranks that only import NumPy and start MPI": [*launcher(21), *IDLE],
        "the job on 21 ranks": [*launcher(21), *JOB],
        "the job on 3 ranks, 20 clients": [*launcher(3), *JOB, "--clients", "20"],
        "the job in one process": JOB,
    }
    contenders = {name: partial(wall_seconds, command) for name, command in commands.items()}
    compare(contenders, repeats, "seconds")


if __name__ == "__main__":
    main()
