"""Joining the MPI job that a launcher started, if the launcher and the library match."""

import os
import shlex
import sys
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Self, TypeAlias

from detvr_mpi.errors import InputError
from detvr_mpi.transport.mpi.ancestry import is_child_of_rank, is_in_srun_shell

if TYPE_CHECKING:
    from mpi4py import MPI

Communicator: TypeAlias = "MPI.Comm"  # A string, as importing the class would start MPI.

# 1 has a process work alone, and 0 has it believe the launcher's variables wherever they came from.
ONE_PROCESS = "DETVR_ONE_PROCESS"
# In place of a communicator: this process alone. Unlike MPI.COMM_SELF, it needs no MPI.
ALONE = "this process alone"

_OPEN_MPI = "Open MPI's mpirun"
_HYDRA = "MPICH's mpirun"

# A launcher's name, and the variables that it sets: its own mark, the rank and the size. Slurm
# comes last because its variables are also set when another launcher runs inside a job step.
_LAUNCHERS = [
    (_OPEN_MPI, "OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE"),
    (_HYDRA, "HYDI_CONTROL_FD", "PMI_RANK", "PMI_SIZE"),
    ("a PMI launcher", "PMI_RANK", "PMI_RANK", "PMI_SIZE"),
    ("a PMI launcher", "PMI_ID", "PMI_ID", "PMI_SIZE"),
    ("a PMIx launcher", "PMIX_RANK", "PMIX_RANK", "SLURM_STEP_NUM_TASKS"),
    ("PALS", "PALS_RANKID", "PALS_RANKID", "PMI_SIZE"),
    ("MVAPICH's mpirun_rsh", "MPIRUN_RANK", "MPIRUN_RANK", "MPIRUN_NPROCS"),
    ("Slurm's srun", "SLURM_STEP_NUM_TASKS", "SLURM_PROCID", "SLURM_STEP_NUM_TASKS"),
]


@dataclass(frozen=True)
class Launch:
    """What the launcher told this process; not every launcher tells the size."""

    launcher: str
    rank: int
    size: int | None

    @classmethod
    def detect(cls, environment: Mapping[str, str] = os.environ) -> Self | None:
        """The launch of which this process is a rank, if there is one."""
        launch = cls._described_by(environment)
        choice = environment.get(ONE_PROCESS)
        if launch is None or choice == "0":
            return launch
        is_alone = (
            choice == "1"
            or is_in_srun_shell(environment)
            or is_child_of_rank(lambda other: cls._described_by(other) == launch)
        )
        return None if is_alone else launch

    @classmethod
    def _described_by(cls, environment: Mapping[str, str]) -> Self | None:
        for launcher, mark, rank, size in _LAUNCHERS:
            if mark in environment and environment.get(rank, "").isdecimal():
                count = environment.get(size, "")
                return cls(
                    launcher, int(environment[rank]), int(count) if count.isdecimal() else None
                )
        return None

    @property
    def is_mpirun(self) -> bool:
        """Whether the launcher is one that `Library.check` can judge."""
        return self.launcher in (_OPEN_MPI, _HYDRA)


def mpich_ranks_a_core() -> float:
    """How crowded MPICH's mpirun has made this machine; 0 under any other launcher."""
    ranks = os.environ.get("MPI_LOCALNRANKS", "")
    return int(ranks) / (os.cpu_count() or 1) if ranks.isdecimal() else 0.0


@dataclass(frozen=True)
class Library:
    """The MPI library that mpi4py uses."""

    vendor: str
    version: str
    speaks_pmix: bool

    @classmethod
    def load(cls) -> Self:
        """Load it, without starting MPI."""
        # MPICH moves long messages by reading the sender's memory, and fails where a container
        # forbids that. Copying them through shared memory works everywhere.
        os.environ.setdefault("MPIR_CVAR_CH4_CMA_ENABLE", "0")
        import mpi4py

        mpi4py.rc(initialize=False, finalize=True)
        try:
            with warnings.catch_warnings():
                # Every rank would warn of a mismatch, which `check` reports once.
                warnings.filterwarnings("ignore", "suspicious MPI execution environment")
                from mpi4py import MPI
        except (ImportError, RuntimeError) as error:
            raise InputError(
                f"mpi4py cannot load an MPI library ({str(error).splitlines()[0]}). Load your "
                "cluster's MPI, or `pip install mpich` and launch with the mpirun that it brings"
            ) from None
        vendor, version = MPI.get_vendor()
        speaks_pmix = vendor == "Open MPI" or "pmix" in MPI.Get_library_version().lower()
        return cls(vendor, ".".join(map(str, version)), speaks_pmix)

    def check(self, launch: Launch) -> None:
        """Refuse a launcher under which this library would crash or print banners as it starts."""
        if (launch.launcher == _OPEN_MPI and not self.speaks_pmix) or (
            launch.launcher == _HYDRA and self.vendor == "Open MPI"
        ):
            raise _mismatch(launch, self.vendor)


def join_job(launch: Launch | None) -> "Communicator | None":
    """Start MPI and return the world, or None if this process is on its own."""
    if (choice := os.environ.get(ONE_PROCESS, "")) not in ("", "0", "1"):
        raise InputError(
            f"{ONE_PROCESS} is {choice!r}; set it to 1 to work in one process, or to 0 to join the "
            "job that the launcher's variables describe, or unset it"
        )
    if launch is None or launch.size == 1:
        return None
    library = Library.load()
    library.check(launch)
    from mpi4py import MPI

    if not MPI.Is_initialized():
        MPI.Init_thread(MPI.THREAD_SERIALIZED)  # A second thread shows that the rank is alive.
    if MPI.COMM_WORLD.size > 1:
        return MPI.COMM_WORLD
    if launch.rank > 0 or launch.size is not None:
        raise _mismatch(launch, library.vendor)
    return None


def usable(comm: Communicator) -> "Communicator | None":
    """A caller's own communicator, or None if it holds this process alone."""
    if isinstance(comm, str) and comm == ALONE:
        return None
    from mpi4py import MPI

    if not isinstance(comm, MPI.Intracomm) or comm == MPI.COMM_NULL:
        raise InputError(f"comm is {comm!r}, but it must be an intracommunicator with this rank")
    return comm if comm.size > 1 else None


def portable(comm: object) -> str | None:
    """What stands for a communicator in a pickle, which a process without MPI may load.

    The world is the default anyway. Any other means nothing there, and the fit is made alone.
    """
    mpi = sys.modules.get("mpi4py.MPI")
    return None if comm is None or (mpi and comm == mpi.COMM_WORLD) else ALONE


def _mismatch(launch: Launch, vendor: str) -> InputError:
    own = Path(sys.executable).with_name("mpirun")
    remedy = f"launch with {vendor}'s own mpirun"
    if own.exists():
        remedy += f", probably {shlex.quote(str(own))}"
    if "SLURM_PROCID" in os.environ:
        remedy += ", or give srun the --mpi option that this MPI needs"
    return InputError(
        f"the launcher and the MPI library do not match: {launch.launcher} started this job, but "
        f"mpi4py uses {vendor}, so every process would be rank 0 of 1. Either {remedy}, or "
        "install into an environment whose only MPI is the launcher's. If each process is meant "
        f"to work alone, set {ONE_PROCESS}=1"
    )
