"""A file that changes all at once, at the cost of the change alone.

There are two copies. The one under the log's name is never written to. The spare is one save
behind: it is given the pages of that save and of the new one, and then the two trade places.
"""

import fcntl
import os
import secrets
import signal
import stat
import sys
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path

from detvr_mpi.logs.storage.draft import PAGE, Draft, pages_in
from detvr_mpi.logs.storage.lock import try_flock

_PAGES_A_WRITE = 256


class Copies:
    """The file `path`, and its spare in `folder`. Unless `adopt`, the content starts empty."""

    def __init__(self, path: Path, folder: Path, adopt: bool) -> None:
        self._path = path
        self._folder = folder
        self._current = os.open(path, os.O_RDONLY) if adopt else None
        self._spare: Path | None = None
        self._spare_lacks: set[int] = set()

    def draft(self) -> Draft:
        return Draft(self._current)

    def prepare(self, draft: Draft) -> Path:
        """Put the draft on disk, as a hidden file for `publish`."""
        spare, self._spare = self._spare, None  # If this fails, nothing is known of the spare.
        if spare is not None and _is_unused(spare):
            numbers: Iterable[int] = sorted(draft.changed | self._spare_lacks)
        else:
            if spare is not None:
                spare.unlink(missing_ok=True)
            spare = self._new_name()
            spare.touch(exist_ok=False)
            numbers = range(pages_in(draft.size))
        try:
            with spare.open("r+b") as file:
                for offset, content in _stretches(draft, numbers):
                    file.seek(offset)
                    file.write(content)
                file.truncate(draft.size)
                if self._current is not None:
                    with suppress(OSError):  # Not every file system has permissions.
                        os.fchmod(file.fileno(), stat.S_IMODE(os.fstat(self._current).st_mode))
                os.fsync(file.fileno())
        except BaseException:
            spare.unlink(missing_ok=True)
            raise
        return spare

    def publish(self, prepared: Path, draft: Draft) -> None:
        """Give the prepared file the log's name, and keep the one that had it as the spare."""
        retired = self._second_name()
        upcoming = os.open(prepared, os.O_RDONLY)
        try:
            prepared.replace(self._path)
        except OSError:
            os.close(upcoming)
            raise
        # Pages that a shrinking file gave up count as changed: they may come back as zeros.
        before = 0 if self._current is None else os.fstat(self._current).st_size
        given_up = range(draft.size // PAGE, pages_in(before)) if draft.size < before else ()
        self.close()
        self._current = upcoming
        self._spare_lacks = draft.changed.union(given_up)
        self._spare = retired
        _sync_folder(self._path.parent)

    def close(self) -> None:
        current, self._current = self._current, None
        if current is not None:
            with suppress(OSError):
                os.close(current)

    def _second_name(self) -> Path | None:
        """A hard link to the current copy; None if there are no links, or the log was moved."""
        if self._current is None:
            return None
        name = self._new_name()
        with suppress(OSError):
            os.link(self._path, name)
            if os.path.samestat(name.stat(), os.fstat(self._current)):
                return name
            name.unlink()
        return None

    def _new_name(self) -> Path:
        return self._folder / f"{secrets.token_hex(8)}.copy"


def _stretches(draft: Draft, numbers: Iterable[int]) -> Iterator[tuple[int, bytes]]:
    """The offsets and contents of pages, given in rising order, with neighbours joined."""
    end = pages_in(draft.size)
    first = 0
    pages: list[bytes] = []
    for number in numbers:
        if number >= end:
            break
        if number != first + len(pages) or len(pages) == _PAGES_A_WRITE:
            yield first * PAGE, b"".join(pages)
            first, pages = number, []
        pages.append(draft.page(number))
    yield first * PAGE, b"".join(pages)


def _is_unused(spare: Path) -> bool:
    """Whether nobody still has this copy from the time when it was the log."""
    try:
        with spare.open("r+b") as file:
            descriptor = file.fileno()
            return (
                os.fstat(descriptor).st_nlink == 1
                and (_is_leasable(descriptor) or not _has_leases(spare.parent))
                and try_flock(descriptor, fcntl.LOCK_EX) is not False  # HDF5's readers lock.
            )
    except OSError:
        return False


def _is_leasable(descriptor: int) -> bool:
    """Linux leases a file only if nobody else has it open, which reveals readers without locks."""
    if sys.platform != "linux":
        return False
    try:
        # An open during the lease sends a signal, and the default one would end the process.
        fcntl.fcntl(descriptor, fcntl.F_SETSIG, signal.SIGURG)
        fcntl.fcntl(descriptor, fcntl.F_SETLEASE, fcntl.F_WRLCK)
        fcntl.fcntl(descriptor, fcntl.F_SETLEASE, fcntl.F_UNLCK)
    except OSError:
        return False
    return True


def _has_leases(folder: Path) -> bool:
    """Tried on a file that nobody has open, as NFS refuses leases in the words used for that."""
    with suppress(OSError), tempfile.TemporaryFile(dir=folder, suffix=".copy") as file:
        return _is_leasable(file.fileno())
    return False


def _sync_folder(folder: Path) -> None:
    """Make a rename outlast a power cut, where the file system lets us."""
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
