"""Trying out an mpirun: it starts two ranks of this module, which must find each other."""

import os
import re
import signal
import subprocess
import sys
from contextlib import suppress
from dataclasses import dataclass
from typing import Self

from detvr_mpi.errors import JobError
from detvr_mpi.transport.mpi.launcher import ONE_PROCESS, Launch, join_job

TIME_LIMIT = 60

_VERDICT = "trial verdict: "
_SUCCESS = "success"


@dataclass(frozen=True)
class Mpirun:
    """A launcher's path, and the product and version that it says it is, if it does."""

    path: str
    product: str | None
    version: str | None

    @classmethod
    def at(cls, path: str) -> Self:
        banner = _output([path, "--version"])
        products = {"Open MPI": "Open MPI", "Intel": "Intel MPI", "HYDRA": "MPICH"}
        product = next((name for mark, name in products.items() if mark in banner), None)
        version = re.search(r"\d+(\.\d+)+", banner)
        return cls(path, product, version[0] if version else None)

    def command(self, ranks: int) -> list[str]:
        """The words that start this many ranks, on however few cores and for any user."""
        flags = ["--oversubscribe", "--allow-run-as-root"] if self.product == "Open MPI" else []
        return [self.path, *flags, "-n", str(ranks)]

    def try_out(self) -> None:
        """Raise JobError unless it starts ranks that can talk to each other."""
        output = _output([*self.command(2), sys.executable, "-m", __name__])
        verdict = re.search(f"{_VERDICT}(.*)", output)
        if verdict is None:
            raise JobError(f"{self.path} could not start two ranks; it said:\n{output.strip()}")
        if verdict[1] != _SUCCESS:
            raise JobError(verdict[1])


def _output(command: list[str]) -> str:
    try:
        process = subprocess.Popen(
            command,
            # In a shell from srun, a new step would wait for the cores that the shell holds.
            env=os.environ | {ONE_PROCESS: "0", "SLURM_OVERLAP": "1"},
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            errors="replace",
            start_new_session=True,
        )
    except OSError as error:
        raise JobError(f"{command[0]} cannot be run: {error.strerror}") from None
    with process:
        try:
            return process.communicate(timeout=TIME_LIMIT)[0]
        except subprocess.TimeoutExpired:
            raise JobError(
                f"{command[0]} did not finish within {TIME_LIMIT} s; check that this machine's "
                "host name resolves, and that no firewall blocks its own ports"
            ) from None
        finally:
            if process.poll() is None:
                with suppress(ProcessLookupError):
                    os.killpg(process.pid, signal.SIGKILL)


def _take_part() -> str:
    try:
        world = join_job(Launch.detect())
    except JobError as error:
        return str(error)
    if world is None:
        return "the launcher's processes each took themselves for the only one; use another mpirun"
    world.Barrier()
    return _SUCCESS


if __name__ == "__main__":
    os.write(sys.stdout.fileno(), f"{_VERDICT}{_take_part()}\n".encode())
