"""The MPI transport. Import it only once `launcher.join_job` has started MPI.

Messages go point to point between rank 0 and each other rank. MPI's own collectives may relay one
client's bytes over another's link, which would falsify counts that are per link; and they have no
tag to carry a request's kind or a failure.
"""

import sys
import time
from collections.abc import Sequence

import numpy as np
from mpi4py import MPI

from detvr_mpi.arrays import NOTHING, Bytes
from detvr_mpi.errors import InputError, JobError, explain
from detvr_mpi.transport.links import Links
from detvr_mpi.transport.protocol import Request, Responder, decode_json, encode_json

SERVER = 0

# The tags of replies. A failure is an empty message, which fits any inbox, and then its words.
_REPLY = 0
_FAILURE = 1

_FIRST_PAUSE = 50e-6
_LONGEST_PAUSE = 4e-3


def _receive_patiently(comm: MPI.Comm, source: int) -> tuple[int, Bytes]:
    """Wait for a message of any length, asleep: a blocking call spins, and starves busy ranks."""
    status = MPI.Status()
    pause = _FIRST_PAUSE
    # A probe may only fetch the message, for the next one to find.
    while not any(comm.Iprobe(source, MPI.ANY_TAG, status) for _ in range(2)):
        time.sleep(pause)
        pause = min(2 * pause, _LONGEST_PAUSE)
    buffer = np.empty(status.Get_count(), np.uint8)
    comm.Recv(buffer, source, status.tag)
    return status.tag, buffer


class MpiLinks(Links):
    """Rank 0's links to all the other ranks."""

    def __init__(self, comm: MPI.Comm) -> None:
        vendor, version = MPI.get_vendor()
        description = f"{comm.size} ranks on {vendor} {'.'.join(map(str, version))}"
        super().__init__(comm.size - 1, description)
        self._comm = comm
        self._ranks = range(1, comm.size)
        self._statuses = [MPI.Status() for _ in self._ranks]
        self._is_mid_exchange = False

    def close(self, exit_status: int) -> None:
        if self._is_mid_exchange:
            self._comm.Abort(exit_status)
        for rank in self._ranks:
            self._comm.Send(NOTHING, rank, Request.STOP)

    def _broadcast(self, request: Request, payload: Bytes, blocks: list[Bytes]) -> int:
        self._is_mid_exchange = True
        comm = self._comm
        pending = [comm.Irecv(block, rank) for rank, block in enumerate(blocks, 1)]
        sends = [comm.Isend(payload, rank, request) for rank in self._ranks]
        MPI.Request.Waitall(pending, self._statuses)
        MPI.Request.Waitall(sends)
        self._finish([status.tag for status in self._statuses])
        return sum(status.Get_count() for status in self._statuses)

    def _deal(self, request: Request, payloads: Sequence[Bytes]) -> list[Bytes]:
        self._is_mid_exchange = True
        comm = self._comm
        sends = [comm.Isend(payload, rank, request) for rank, payload in enumerate(payloads, 1)]
        MPI.Request.Waitall(sends)
        replies = [_receive_patiently(comm, rank) for rank in self._ranks]
        self._finish([tag for tag, _ in replies])
        return [reply for _, reply in replies]

    def _finish(self, tags: list[int]) -> None:
        """End an exchange. Of any ranks that failed, the lowest speaks for all."""
        reports = {
            rank: decode_json(_receive_patiently(self._comm, rank)[1])
            for rank, tag in enumerate(tags, 1)
            if tag == _FAILURE
        }
        self._is_mid_exchange = False
        for rank, (is_bad_input, words) in reports.items():
            raise InputError(words) if is_bad_input else JobError(f"rank {rank} failed: {words}")


def serve(comm: MPI.Comm, host: Responder) -> None:
    """Answer the server's requests until it says stop."""
    try:
        _answer_requests(comm, host)
    except BaseException as error:
        # The link itself broke, so the server cannot be told.
        print(f"detvr: error: rank {comm.rank} failed: {explain(error)}", file=sys.stderr)
        comm.Abort(JobError.exit_status)


def _answer_requests(comm: MPI.Comm, host: Responder) -> None:
    status = MPI.Status()
    inbox = NOTHING
    while True:
        if host.longest_request is None:
            tag, payload = _receive_patiently(comm, SERVER)
        else:
            if len(inbox) < host.longest_request:
                inbox = np.empty(host.longest_request, np.uint8)
            comm.Recv(inbox, SERVER, MPI.ANY_TAG, status)
            tag, payload = status.tag, inbox[: status.Get_count()]
        if tag == Request.STOP:
            return
        try:
            reply = host.respond(Request(tag), payload)
        except Exception as error:
            report = encode_json([isinstance(error, InputError), str(explain(error))])
            comm.Send(NOTHING, SERVER, _FAILURE)
            comm.Send(report, SERVER, _FAILURE)
        else:
            comm.Send(reply, SERVER, _REPLY)
