"""The MPI transport. Import it only once `launcher.join_job` has started MPI.

Messages go point to point between rank 0 and each other rank. MPI's own collectives may relay one
client's bytes over another's link, which would falsify counts that are per link; and they have no
tag to carry a request's kind or a failure.
"""

import time
from collections.abc import Sequence

import numpy as np
from mpi4py import MPI

from detvr_mpi.arrays import NOTHING, Bytes
from detvr_mpi.errors import InputError, JobError, explain
from detvr_mpi.streams import print_error
from detvr_mpi.transport.links import Links, Route
from detvr_mpi.transport.protocol import Request, Responder, decode_json, encode_json

SERVER = 0

# The tags of replies. A failure is an empty message, which fits any inbox, and then its words.
_REPLY = 0
_FAILURE = 1

# In seconds.
_FIRST_PAUSE = 50e-6
_LONGEST_PAUSE = 4e-3
_SHORTEST_NAP = 250e-6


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
        self._persistent: list[MPI.Prequest] = []
        self._is_mid_exchange = False

    def close(self, exit_status: int) -> None:
        if self._is_mid_exchange:
            self._comm.Abort(exit_status)
        for transfer in self._persistent:
            transfer.Free()
        for rank in self._ranks:
            self._comm.Send(NOTHING, rank, Request.STOP)

    def _route(self, request: Request, outbox: Bytes, blocks: list[Bytes]) -> Route:
        # Persistent requests start all the transfers in one call, however many ranks there are.
        receives = [self._comm.Recv_init(block, rank) for rank, block in enumerate(blocks, 1)]
        transfers = receives + [self._comm.Send_init(outbox, rank, request) for rank in self._ranks]
        self._persistent += transfers
        statuses = [MPI.Status() for _ in transfers]
        replies = statuses[: len(receives)]

        def carry() -> int:
            self._is_mid_exchange = True
            MPI.Prequest.Startall(transfers)
            MPI.Prequest.Waitall(transfers, statuses)
            self._finish([reply.tag for reply in replies])
            return sum([reply.Get_count() for reply in replies])

        return carry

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
        print_error(f"rank {comm.rank} failed: {explain(error)}")
        comm.Abort(JobError.exit_status)


class _Inbox:
    """Receives the requests of the rounds, into one buffer and without a probe."""

    def __init__(self, comm: MPI.Comm, size: int) -> None:
        self._comm = comm
        self._buffer = np.empty(size, np.uint8)
        self._status = MPI.Status()
        self._waits = (0.0, 0.0)

    def receive(self) -> tuple[int, Bytes]:
        # Sleeping through the first half of the likely wait delays nothing, and where ranks
        # outnumber cores it leaves the core to one that has work.
        began = time.perf_counter()
        nap = min(self._waits) / 2
        if nap > _SHORTEST_NAP:
            time.sleep(min(nap, _LONGEST_PAUSE))
        self._comm.Recv(self._buffer, SERVER, MPI.ANY_TAG, self._status)
        self._waits = (self._waits[1], time.perf_counter() - began)
        return self._status.tag, self._buffer[: self._status.Get_count()]


def _answer_requests(comm: MPI.Comm, host: Responder) -> None:
    requests = {request.value: request for request in Request}
    inbox = None
    while True:
        if inbox is None and host.longest_request is not None:
            inbox = _Inbox(comm, host.longest_request)
        tag, payload = inbox.receive() if inbox else _receive_patiently(comm, SERVER)
        if tag == Request.STOP:
            return
        try:
            reply = host.respond(requests[tag], payload)
        except Exception as error:
            report = encode_json([isinstance(error, InputError), str(explain(error))])
            comm.Send(NOTHING, SERVER, _FAILURE)
            comm.Send(report, SERVER, _FAILURE)
        else:
            comm.Send(reply, SERVER, _REPLY)
