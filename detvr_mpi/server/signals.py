"""Turning the signals of a user or a scheduler into a checkpoint."""

import signal
import time
from collections.abc import Iterator
from contextlib import contextmanager

from detvr_mpi._utils.signals import handling_signals, handling_stop_signals
from detvr_mpi.server.observer import Observer

# A terminal and a launcher may each deliver the same Ctrl-C, within this many seconds.
_ECHO = 0.5


@contextmanager
def stop_on_signals(observer: Observer) -> Iterator[None]:
    """Have a signal end the observer's job after the current round.

    Before the first run there is nothing to keep, so it raises KeyboardInterrupt. So does a second
    Ctrl-C.
    """
    asked_at = 0.0

    def handle(number: int, _: object) -> None:
        nonlocal asked_at
        if not observer.is_stop_requested:
            observer.is_stop_requested, asked_at = True, time.monotonic()
            if not observer.is_under_way:
                raise KeyboardInterrupt
        elif number == signal.SIGINT and time.monotonic() > asked_at + _ECHO:
            raise KeyboardInterrupt

    def forewarn(*_: object) -> None:
        observer.is_checkpoint_requested = True

    # Open MPI sends SIGCONT, SIGTERM and SIGKILL a quarter of a second apart, so heeding the first
    # doubles the time for a checkpoint.
    with handling_stop_signals(handle), handling_signals([signal.SIGCONT], forewarn):
        yield
