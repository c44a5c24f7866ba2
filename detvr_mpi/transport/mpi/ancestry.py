"""Telling a rank from a process that only inherits a launcher's variables.

Such a process would wait for ranks that do not exist, or take the place of one that does. Where
there is no /proc, only the variables and Python's own records tell.
"""

import os
import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Self

Environment = Mapping[str, str]

# Launchers other than srun set one of these. MPI_LOCALNRANKS is Hydra's, in MPICH and Intel MPI.
_NOT_FROM_SRUN = ("OMPI_COMM_WORLD_RANK", "MPI_LOCALNRANKS", "HYDI_CONTROL_FD", "MPIRUN_RANK")
_PMI_RANKS = ("PMI_RANK", "PMI_ID", "PMIX_RANK", "PALS_RANKID")


@dataclass(frozen=True)
class _Process:
    number: int
    name: str
    parent: int
    group: int
    has_terminal: bool

    @classmethod
    def find(cls, number: int) -> Self | None:
        name, _, rest = _read(number, "stat").partition("(")[2].rpartition(")")
        if not rest:
            return None
        _, parent, group, _, terminal, *_ = rest.split()
        return cls(number, name, int(parent), int(group), terminal != "0")

    @property
    def environment(self) -> Environment:
        """That which it started with."""
        pairs = (entry.partition("=") for entry in _read(self.number, "environ").split("\0"))
        return {name: value for name, _, value in pairs if name}

    @property
    def has_operands(self) -> bool:
        """Whether it was given a script or the like, and not only options."""
        words = _read(self.number, "cmdline").split("\0")[1:]
        return any(word and not word.startswith("-") for word in words)


def _read(process: int, file: str) -> str:
    try:
        return os.fsdecode(Path(f"/proc/{process}/{file}").read_bytes())
    except OSError:
        return ""


def is_in_srun_shell(environment: Environment) -> bool:
    """Whether this was typed at the prompt of `srun --pty`, whose other tasks have ended.

    SLURM_PTY_PORT is not enough. The jobs that are launched from that prompt inherit it, and
    `srun --pty PROGRAM` sets it for a program that all the tasks do run.
    """
    if "SLURM_PTY_PORT" not in environment or any(name in environment for name in _NOT_FROM_SRUN):
        return False
    if any(environment.get(name, "0") != "0" for name in ("SLURM_PROCID", *_PMI_RANKS)):
        return False
    number = environment.get("SLURM_TASK_PID", "")
    task = _Process.find(int(number)) if number.isdecimal() else None
    if task is None:
        return True
    given = task.environment or environment
    if not task.has_terminal or any(name in environment.keys() - given for name in _PMI_RANKS):
        return False
    # A shell with a prompt gives each command a process group of its own.
    return task.group != os.getpgrp() or not task.has_operands


def is_child_of_rank(is_same_rank: Callable[[Environment], bool]) -> bool:
    """Whether this is a pool's worker, or was started by a rank that uses MPI itself.

    Under a wrapper that makes no use of MPI, such as `time` or a script, this process is the rank.
    """
    # By name, as a worker has imported the first, and importing the second would start MPI.
    pools, mpi = sys.modules.get("multiprocessing"), sys.modules.get("mpi4py.MPI")
    if pools and pools.parent_process() and not (mpi and mpi.Is_initialized()):
        return True
    ancestor = _Process.find(os.getppid())
    # A rank may run a job of its own, in which the numbers can recur.
    while ancestor and not ancestor.name.startswith("hydra") and is_same_rank(ancestor.environment):
        if "/mpi4py/MPI." in _read(ancestor.number, "maps"):
            return True
        ancestor = _Process.find(ancestor.parent)
    return False
