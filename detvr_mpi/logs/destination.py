"""Where a log goes. Bytes arrive there whole or not at all, and never on top of another file."""

import os
import secrets
from datetime import datetime
from pathlib import Path

from detvr_mpi.errors import InputError, JobError

DEFAULT_FOLDER = Path("runs")

_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"


def fresh_path(method: str) -> Path:
    """A name that sorts by time, and differs between jobs that start in the same second."""
    return DEFAULT_FOLDER / f"{datetime.now():%Y%m%d-%H%M%S}-{method}-{secrets.token_hex(3)}.h5"


class Destination:
    """Checks a path at once, but leaves it untouched until the first `replace`."""

    def __init__(self, path: Path, overwrite: bool) -> None:
        self.path = path
        self._may_replace = overwrite
        try:
            self._target = path.resolve()
            self._check()
        except (OSError, RuntimeError) as error:
            raise InputError(self._cannot_write(error)) from None

    def replace(self, content: bytes) -> None:
        """Make `content` the file, by way of a temporary one beside it."""
        target = self._target
        temporary = target.with_name(f".detvr-{secrets.token_hex(8)}.tmp")
        try:
            target.parent.mkdir(parents=True, exist_ok=True)
            try:
                with temporary.open("xb") as file:
                    file.write(content)
                    file.flush()
                    os.fsync(file.fileno())
                if not self._may_replace:
                    target.touch(exist_ok=False)  # Another job may have taken the name meanwhile.
                    self._may_replace = True
                temporary.replace(target)
            finally:
                temporary.unlink(missing_ok=True)
        except OSError as error:
            raise JobError(self._cannot_write(error)) from None

    def _check(self) -> None:
        if self._target.is_dir():
            raise InputError(f"--out {self.path} is a folder; name a file, such as run.h5")
        if self._target.exists():
            if not self._holds_a_log_or_nothing():
                raise InputError(
                    f"--out {self.path} exists and is not an HDF5 log, so it is kept even with "
                    "--overwrite; choose another name"
                )
            if not self._may_replace:
                raise InputError(f"--out {self.path} exists; choose another name, or --overwrite")
        nearest = next(folder for folder in self._target.parents if folder.exists())
        if not (nearest.is_dir() and os.access(nearest, os.W_OK | os.X_OK)):
            raise InputError(self._cannot_write(f"{nearest} is not a writable folder"))

    def _holds_a_log_or_nothing(self) -> bool:
        if not self._target.is_file():
            return False
        with self._target.open("rb") as file:
            return file.read(len(_HDF5_SIGNATURE)) in (b"", _HDF5_SIGNATURE)

    def _cannot_write(self, cause: object) -> str:
        cause = getattr(cause, "strerror", None) or cause
        return f"cannot write the log {self.path}: {cause}; choose another place with --out"
