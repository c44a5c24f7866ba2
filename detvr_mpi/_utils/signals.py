"""Setting signal handlers for a while. Any rank may need to, so this imports nothing heavy."""

import signal
import threading
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from typing import Any


def handling_stop_signals(handler: Any) -> AbstractContextManager[None]:
    """Those that launchers pass on to every rank, when a user or a scheduler ends the job."""
    return handling_signals((signal.SIGINT, signal.SIGTERM, signal.SIGUSR1), handler)


@contextmanager
def handling_signals(numbers: Sequence[int], handler: Any) -> Iterator[None]:
    """Only the main thread gets signals, so on any other this does nothing."""
    numbers = numbers if threading.current_thread() is threading.main_thread() else ()
    previous = {number: signal.signal(number, handler) for number in numbers}
    try:
        yield
    finally:
        for number, earlier in previous.items():
            signal.signal(number, signal.SIG_DFL if earlier is None else earlier)
