"""Where a log may go: never on top of a file that is not a log, nor unasked on one that is."""

import os
import secrets
from datetime import datetime
from pathlib import Path

from detvr_mpi.errors import InputError

DEFAULT_FOLDER = Path("runs")

HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"


def fresh_path(method: str) -> Path:
    """A name that sorts by time, and differs between jobs that start in the same second."""
    return DEFAULT_FOLDER / f"{datetime.now():%Y%m%d-%H%M%S}-{method}-{secrets.token_hex(3)}.h5"


def check_new(path: Path, overwrite: bool) -> None:
    if path.is_dir():
        raise InputError(f"--out {path} is a folder; name a file, such as run.h5")
    if path.exists():
        if _first_bytes(path) not in (b"", HDF5_SIGNATURE):
            raise InputError(
                f"--out {path} exists and is not an HDF5 log, so it is kept even with "
                "--overwrite; choose another name"
            )
        if not overwrite:
            raise InputError(f"--out {path} exists; choose another name, or --overwrite")
    nearest = next(folder for folder in path.resolve().parents if folder.exists())
    if not (nearest.is_dir() and os.access(nearest, os.W_OK | os.X_OK)):
        raise OSError(f"{nearest} is not a writable folder")


def check_existing(path: Path) -> None:
    if not path.exists():
        raise InputError(f"--resume {path} does not exist; name the log of an earlier run")
    if _first_bytes(path) != HDF5_SIGNATURE:
        raise InputError(f"--resume {path} is not an HDF5 log; name the log of an earlier run")
    if not os.access(path, os.W_OK):
        raise InputError(f"--resume {path} is read-only; resume a copy that can be written")


def _first_bytes(path: Path) -> bytes | None:
    """None for what is not a plain file, such as a pipe, which a read could block on."""
    if not path.is_file():
        return None
    with path.open("rb") as file:
        return file.read(len(HDF5_SIGNATURE))
