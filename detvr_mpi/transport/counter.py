"""The byte counts."""

from detvr_mpi.transport.protocol import Account


class ByteCounter:
    """Payload bytes carried so far in each account, up to the server and down from it."""

    def __init__(self) -> None:
        self.up = dict.fromkeys(Account, 0)
        self.down = dict.fromkeys(Account, 0)

    def record(self, account: Account, up: int, down: int) -> None:
        self.up[account] += up
        self.down[account] += down

    def total(self, account: Account) -> int:
        return self.up[account] + self.down[account]
