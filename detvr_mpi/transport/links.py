"""The server's end of every transport. All buffers pass through here, and are counted here."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence

import numpy as np

from detvr_mpi.arrays import Bytes
from detvr_mpi.transport.ledger import Ledger
from detvr_mpi.transport.protocol import ACCOUNTS, Request

# Carries out a prepared broadcast, and returns how many bytes came back.
Route = Callable[[], int]


class Links(ABC):
    """One link to each host. A host is a rank, or this process, with a block of clients."""

    def __init__(self, hosts: int, description: str) -> None:
        self.hosts = hosts
        self.description = description
        self.ledger = Ledger()
        self._block_ends: list[int] = []
        self._routes: dict[tuple[Request, int, int], tuple[Bytes, Bytes, Route]] = {}

    def place_clients(self, blocks: Sequence[range]) -> None:
        """Say which consecutive clients each host has, before the first broadcast."""
        self._block_ends = [block.stop for block in blocks]

    def broadcast(self, request: Request, payload: Bytes, reply_size: int = 0) -> Bytes:
        """Send one payload to all n clients, and gather their replies, shape (n, reply_size).

        Each client counts as having a link of its own, so the payload is charged n times. The next
        broadcast of the same request and sizes overwrites the result.
        """
        key = request, len(payload), reply_size
        if key not in self._routes:
            outbox = np.empty(len(payload), np.uint8)
            inbox = np.empty((self._block_ends[-1], reply_size), np.uint8)
            blocks = [block.reshape(-1) for block in np.split(inbox, self._block_ends[:-1])]
            self._routes[key] = outbox, inbox, self._route(request, outbox, blocks)
        outbox, inbox, route = self._routes[key]
        outbox[:] = payload
        received = route()
        self.ledger.record(ACCOUNTS[request], up=received, down=outbox.nbytes * len(inbox))
        if received != inbox.nbytes:
            raise ValueError(f"{request.name} brought {received} bytes, not {inbox.nbytes}")
        return inbox

    def deal(self, request: Request, payloads: Sequence[Bytes]) -> list[Bytes]:
        """Send each host a payload of its own, and return the replies, of any length."""
        replies = self._deal(request, payloads)
        self.ledger.record(
            ACCOUNTS[request],
            up=sum(reply.nbytes for reply in replies),
            down=sum(payload.nbytes for payload in payloads),
        )
        return replies

    @abstractmethod
    def close(self, exit_status: int) -> None:
        """Let the hosts go. Whatever state the links are in, no rank is left waiting."""

    @abstractmethod
    def _route(self, request: Request, outbox: Bytes, blocks: list[Bytes]) -> Route:
        """Prepare to send `outbox` to every host, and to receive each reply into its block."""

    @abstractmethod
    def _deal(self, request: Request, payloads: Sequence[Bytes]) -> list[Bytes]:
        """Carry out `deal`."""
