"""Reading a log that a job may be saving, also from another host and without file locks."""

import fcntl
import os
import secrets
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from errno import ESTALE
from pathlib import Path
from typing import TypeVar

import h5py

from detvr_mpi.errors import JobError
from detvr_mpi.logs.storage.lock import try_flock, work_folder

T = TypeVar("T")

_PATIENCE_SECONDS = 60


def read_steadily(path: Path, read: Callable[[h5py.File], T]) -> T:
    """What `read` makes of one save of the log. It is called again if that changed under it.

    A job reuses the file of an earlier save unless it sees a reader there, by a lock or a link.
    """
    deadline = time.monotonic() + _PATIENCE_SECONDS
    while time.monotonic() < deadline:
        with _pinned(path), path.open("rb") as stream:
            try_flock(stream.fileno(), fcntl.LOCK_SH)
            before = _stamp(stream.fileno())
            if before != _stamp(path):
                continue  # It lost the log's name before it was locked.
            try:
                with h5py.File(stream, "r") as file:
                    result = read(file)
            except Exception:
                if before is not None and _stamp(stream.fileno()) == before:
                    raise
            else:
                if before is not None and _stamp(stream.fileno()) == before:
                    return result
    raise JobError(f"the log {path} changes faster than it can be read; try again later")


@contextmanager
def _pinned(path: Path) -> Iterator[None]:
    """Keep a hard link to the log, if a job is writing it and lets us."""
    target = Path(os.path.realpath(path))
    pin = None
    with suppress(OSError, ValueError):
        pin = work_folder(target) / f"{secrets.token_hex(8)}.pin"
        os.link(target, pin)
    try:
        yield
    finally:
        if pin is not None:
            with suppress(OSError):
                pin.unlink()
                pin.parent.rmdir()  # Empty only if the job ended just as the link was made.


def _stamp(file: Path | int) -> tuple[int, int, int] | None:
    """Changes when the file does; None if another host has removed it."""
    try:
        status = file.stat() if isinstance(file, Path) else os.fstat(file)
    except OSError as error:
        if error.errno == ESTALE:
            return None
        raise
    return status.st_ino, status.st_size, status.st_mtime_ns
