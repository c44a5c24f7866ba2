"""The bare job from start to exit, against the time that its ranks take merely to start."""

import argparse
import shutil
import subprocess
import sys
from functools import partial
from pathlib import Path

from benchmarks.timing import compare, wall_seconds


def launcher(ranks: int) -> list[str]:
    """The mpirun beside this Python, or else on the PATH, set to share this machine's cores."""
    mpirun = shutil.which("mpirun", path=Path(sys.executable).parent) or "mpirun"
    is_open_mpi = b"Open MPI" in subprocess.check_output([mpirun, "--version"])
    flags = ["--oversubscribe", "--allow-run-as-root"] if is_open_mpi else []
    return [mpirun, *flags, "-n", str(ranks)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=5)
    repeats = parser.parse_args().repeats
    idle = [sys.executable, "-c", "import numpy, mpi4py.MPI"]
    job = [sys.executable, "-m", "detvr_mpi.run"]
    commands = {
        "21 ranks that only import NumPy and start MPI": [*launcher(21), *idle],
        "the job on 21 ranks": [*launcher(21), *job],
        "the job on 3 ranks, 20 clients": [*launcher(3), *job, "--clients", "20"],
        "the job in one process": job,
    }
    contenders = {name: partial(wall_seconds, command) for name, command in commands.items()}
    compare(contenders, repeats, "seconds")


if __name__ == "__main__":
    main()
