"""Where the ranks of a job part: rank 0 leads, and the others serve it."""

import signal
from collections.abc import Callable

import numpy as np

from detvr_mpi._utils.signals import handling_stop_signals
from detvr_mpi.transport.base import Links
from detvr_mpi.transport.local import LocalLinks
from detvr_mpi.transport.mpi.launcher import Communicator
from detvr_mpi.transport.protocol import Responder


def _log(note: str) -> None:
    import logging  # Only the server has notes.

    logging.getLogger("detvr_mpi").warning(note)


def take_role(
    world: "Communicator | None", worker: Responder, note: Callable[[str], None] = _log
) -> Links | None:
    """The server gets its links, which it must close. Any other rank serves until then."""
    if world is None:
        return LocalLinks(worker)
    from detvr_mpi.transport.mpi.links import SERVER, MpiLinks, serve

    if world.rank == SERVER:
        return MpiLinks(world, note)
    # Launchers signal every rank. The server decides, and then releases the others.
    with handling_stop_signals(signal.SIG_IGN), np.errstate(all="ignore"):
        serve(world, worker)
    return None
