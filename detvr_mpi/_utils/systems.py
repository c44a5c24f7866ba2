"""The operating systems that the package runs on."""

import signal
import sys

from detvr_mpi.errors import InputError


def check_system() -> None:
    """Call this before importing anything that needs POSIX."""
    if sys.platform == "win32" or not hasattr(signal, "SIGUSR1"):
        raise InputError(
            "detvr-mpi needs the signals and file locks of a POSIX system such as Linux, and does "
            "not run on Windows itself. There, install it in WSL 2, or use its Docker image"
        )
