"""The requests that a server can make, and the account that each is charged to.

A request's kind travels as the MPI tag, so a buffer holds its payload and nothing else.
"""

import json
from collections.abc import Callable
from enum import IntEnum, auto
from typing import Any, Protocol

import numpy as np

from detvr_mpi._utils.arrays import Bytes


class Account(IntEnum):
    """`DEALING` places data and clients on ranks. It depends on the ranks, and is not reported."""

    DEALING = auto()
    SETUP = auto()
    ROUNDS = auto()
    MONITOR = auto()


class Request(IntEnum):
    """In the order of a job."""

    HELLO = auto()  # Which version and kernel does the rank run?
    PARTS = auto()  # Find these parts of the user's own.
    LIST = auto()  # Which files does it see in the shard folder?
    LOCAL = auto()  # Which matrices does it hold in memory?
    ASSIGN = auto()  # These are its clients, and their files if they have any.
    ROWS = auto()  # Here are some of their rows.
    SURVEY = auto()  # Read the files, and sum each up.
    PROBLEM = auto()  # Read labels and indices like this.
    OBJECTIVE = auto()  # Build the objective.
    SMOOTHNESS = auto()  # Send L_i.
    DIAGONAL = auto()  # Send the diagonal of L_i.
    PRODUCT = auto()  # Send L_i times this vector.
    BOUND = auto()  # Send λmax(W L_i) for this W.
    MINIMUM = auto()  # Send the least value of f_i.
    PROBE = auto()  # Send f_i and ∇f_i at this x, on the way to the least value of f.
    COUNT = auto()  # How many columns does each client have?
    COLUMNS = auto()  # Which?
    SUPPORT = auto()  # These are all that a method which scales need work on.
    DESCRIBE = auto()  # Send the size of each.
    MOMENTS = auto()  # Send the mean and the standard deviation of these.
    CENTRING = auto()  # The next run takes these means from them.
    ORIGIN = auto()  # The next run starts at this x, and not at zero.
    STEPSIZE = auto()  # This is its D.
    METHOD = auto()  # Build the method's client half.
    BRIEFING = auto()  # Pass this to it.
    START = auto()  # Round 0.
    STEP = auto()  # The next round.
    EVALUATE = auto()  # Send f_i and ∇f_i, exactly, at this x or else at the method's.
    ROUNDING = auto()  # How much of that gradient may be rounding?
    BLOCK = auto()  # Bound f − f* there, by a step in these columns.
    FACTOR = auto()  # Send a factor of their Hessian.
    NEWTON = auto()  # Drop the rows that this step takes too far, and send what it leaves.
    LABELS = auto()  # Send the mean and the variance of the labels.
    CONSTANT = auto()  # Send f_i at this intercept, with no weights.
    SAVE = auto()  # Send the state of the client half.
    RESTORE = auto()  # Take it up again.
    OUTCOME = auto()  # This is what `fit` is to return or raise.
    STOP = auto()  # The job is over. There is no reply.


ACCOUNTS = {
    Request.HELLO: Account.DEALING,
    Request.PARTS: Account.DEALING,
    Request.LIST: Account.DEALING,
    Request.LOCAL: Account.DEALING,
    Request.ASSIGN: Account.DEALING,
    Request.ROWS: Account.DEALING,
    Request.SURVEY: Account.SETUP,
    Request.PROBLEM: Account.SETUP,
    Request.OBJECTIVE: Account.SETUP,
    Request.SMOOTHNESS: Account.SETUP,
    Request.DIAGONAL: Account.SETUP,
    Request.PRODUCT: Account.SETUP,
    Request.BOUND: Account.SETUP,
    Request.MINIMUM: Account.SETUP,
    Request.PROBE: Account.SETUP,
    Request.COUNT: Account.SETUP,
    Request.COLUMNS: Account.SETUP,
    Request.SUPPORT: Account.SETUP,
    Request.DESCRIBE: Account.SETUP,
    Request.MOMENTS: Account.SETUP,
    Request.CENTRING: Account.SETUP,
    Request.ORIGIN: Account.SETUP,
    Request.STEPSIZE: Account.SETUP,
    Request.METHOD: Account.SETUP,
    Request.BRIEFING: Account.SETUP,
    Request.START: Account.ROUNDS,
    Request.STEP: Account.ROUNDS,
    Request.EVALUATE: Account.MONITOR,
    Request.ROUNDING: Account.MONITOR,
    Request.BLOCK: Account.MONITOR,
    Request.FACTOR: Account.MONITOR,
    Request.NEWTON: Account.MONITOR,
    Request.LABELS: Account.MONITOR,
    Request.CONSTANT: Account.MONITOR,
    Request.SAVE: Account.MONITOR,
    Request.RESTORE: Account.MONITOR,
    Request.OUTCOME: Account.DEALING,
}


# How a worker answers each request. None stands for an empty reply.
Handlers = dict[Request, Callable[[Bytes], Bytes | None]]


class Responder(Protocol):
    """The far end of a link: the worker of a block of clients."""

    def respond(self, request: Request, payload: Bytes) -> Bytes:
        """The reply. To a broadcast, it is the clients' messages one after another."""


def encode_json(value: object) -> Bytes:
    return np.frombuffer(json.dumps(value, separators=(",", ":")).encode(), np.uint8)


def decode_json(buffer: Bytes) -> Any:
    return json.loads(buffer.tobytes())
