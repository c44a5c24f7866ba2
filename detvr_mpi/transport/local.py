"""The in-process transport."""

from collections.abc import Sequence

from detvr_mpi.arrays import Bytes
from detvr_mpi.transport.links import Links, Route
from detvr_mpi.transport.protocol import Request, Responder


class LocalLinks(Links):
    """Hands one host in this process copies of the very buffers that MPI would carry."""

    def __init__(self, host: Responder) -> None:
        super().__init__(1, "one process")
        self._host = host

    def close(self, exit_status: int) -> None:
        """Nothing is waiting."""

    def _route(self, request: Request, outbox: Bytes, blocks: list[Bytes]) -> Route:
        def carry() -> int:
            reply = self._host.respond(request, outbox.copy()).reshape(-1)
            blocks[0][: len(reply)] = reply
            return reply.nbytes

        return carry

    def _deal(self, request: Request, payloads: Sequence[Bytes]) -> list[Bytes]:
        return [self._host.respond(request, payload.copy()).copy() for payload in payloads]
