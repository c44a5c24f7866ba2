"""One job to a log, with or without file locks, on one host or many.

A job's claim is a file in a hidden folder beside the log. While it lives, the job holds an flock
on that file and keeps changing it. No process id is trusted: it means nothing in another container.
"""

import fcntl
import hashlib
import json
import os
import random
import secrets
import socket
import threading
import time
from contextlib import suppress
from pathlib import Path

from detvr_mpi.errors import InputError

PULSE_SECONDS = 0.5
SILENCE_SECONDS = 10.0

_PULSE_BYTES = 16
_LONGEST_NAME = 200
_BOOT_ID = Path("/proc/sys/kernel/random/boot_id")


def work_folder(log: Path) -> Path:
    """Where the job that writes `log` keeps its claim and its spare copy."""
    name = os.fsencode(log.name)
    short = log.name if len(name) <= _LONGEST_NAME else hashlib.sha256(name).hexdigest()
    return log.with_name(f".{short}.writing")


def try_flock(descriptor: int, kind: int) -> bool | None:
    """Whether the lock was granted; None on a file system that has no locks."""
    try:
        fcntl.flock(descriptor, kind | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    except OSError:
        return None
    return True


class Lock:
    """The right to write `log`. Taking it clears away whatever a dead job left."""

    def __init__(self, log: Path) -> None:
        self.folder = work_folder(log)
        self._claim = self.folder / f"{secrets.token_hex(8)}.claim"
        self._descriptor: int | None = None
        self._released = threading.Event()
        self._pulse = threading.Thread(target=self._beat, name="log lock", daemon=True)
        try:
            while not self._take(log):
                self._withdraw()
                time.sleep(random.uniform(0, 0.05))
            self._clear()
            self._pulse.start()
        except BaseException:
            self._withdraw()
            raise

    @property
    def is_held(self) -> bool:
        """False once another job has taken this one for dead."""
        return self._claim.exists()

    def release(self) -> None:
        self._released.set()
        self._pulse.join()
        with suppress(OSError):
            if self.is_held:
                self._clear()
        self._withdraw()

    def _take(self, log: Path) -> bool:
        """Claim first and look for rivals second, so that of two jobs at least one sees both."""
        for rival in self._rivals():
            if holder := _living_holder(rival):
                raise InputError(
                    f"the log {log} is being written by another job ({holder}); "
                    "wait for that job or end it, or choose another log"
                )
            rival.unlink(missing_ok=True)
        self.folder.mkdir(parents=True, exist_ok=True)
        try:
            self._descriptor = os.open(self._claim, os.O_RDWR | os.O_CREAT | os.O_EXCL, 0o666)
        except FileNotFoundError:  # A job that was ending took the folder with it.
            return False
        is_locked = try_flock(self._descriptor, fcntl.LOCK_EX)
        card = {
            "holder": f"process {os.getpid()} on {socket.gethostname()}",
            "lock_scope": _lock_scope(self._descriptor) if is_locked else None,
        }
        os.write(self._descriptor, b" " * _PULSE_BYTES + json.dumps(card).encode())
        return is_locked is not False and not self._rivals()

    def _rivals(self) -> list[Path]:
        try:
            paths = list(self.folder.iterdir())
        except FileNotFoundError:
            return []
        return [path for path in paths if path.suffix == ".claim" and path != self._claim]

    def _beat(self) -> None:
        assert self._descriptor is not None
        beats = 0
        while not self._released.wait(PULSE_SECONDS):
            beats += 1
            with suppress(OSError):
                os.pwrite(self._descriptor, b"%*d" % (_PULSE_BYTES, beats), 0)
                os.close(os.dup(self._descriptor))  # NFS sends what was written at any close.

    def _clear(self) -> None:
        for path in self.folder.iterdir():
            if path.suffix in (".copy", ".pin"):
                path.unlink(missing_ok=True)

    def _withdraw(self) -> None:
        if self._descriptor is not None:
            with suppress(OSError):
                os.close(self._descriptor)
            self._descriptor = None
        with suppress(OSError):
            self._claim.unlink(missing_ok=True)
            self.folder.rmdir()


def _living_holder(claim: Path) -> str | None:
    """Who holds a claim, or None if that job has ended or died.

    A claim that changes is alive. One whose flock has come free is dead, if this kernel granted
    that lock: some network file systems keep locks apart for each host. Otherwise it is dead after
    `SILENCE_SECONDS` without a change, unless still locked, as that of a suspended job is.
    """
    first = None
    deadline = time.monotonic() + SILENCE_SECONDS
    while True:
        try:
            with claim.open("rb") as file:  # Opened anew each time, to get past NFS's cache.
                content = file.read()
                is_free = try_flock(file.fileno(), fcntl.LOCK_SH)
                scope = _lock_scope(file.fileno())
        except FileNotFoundError:
            return None
        card = {}
        with suppress(ValueError):  # A claim is empty for an instant.
            card = json.loads(content[_PULSE_BYTES:])
        holder: str = card.get("holder", "unknown")
        first = first or content
        if is_free and card.get("lock_scope") == scope:
            return None
        if content != first:
            return holder
        if time.monotonic() > deadline:
            return holder if is_free is False else None
        time.sleep(PULSE_SECONDS / 10)


def _lock_scope(descriptor: int) -> str:
    """Names the running kernel, which its containers share, and the file system within it."""
    try:
        kernel = _BOOT_ID.read_text().strip()
    except OSError:
        kernel = socket.gethostname()
    return f"{kernel}/{os.fstat(descriptor).st_dev}"
