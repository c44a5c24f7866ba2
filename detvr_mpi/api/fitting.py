"""`fit` and `compare`, which every rank of a job calls."""

import pickle
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from detvr_mpi._utils.arrays import NOTHING, Bytes
from detvr_mpi._utils.blas import limited_blas_threads
from detvr_mpi._utils.console import print_error
from detvr_mpi.api.arguments import Callback, Order, Place
from detvr_mpi.api.results import Result
from detvr_mpi.errors import InputError, JobError
from detvr_mpi.transport import DEFAULT_TIMEOUT
from detvr_mpi.transport.base import Links
from detvr_mpi.transport.connect import take_role
from detvr_mpi.transport.mpi.launcher import Communicator, Launch, join_job, usable
from detvr_mpi.transport.protocol import Request
from detvr_mpi.worker.loading import LocalParts
from detvr_mpi.worker.worker import Worker

_PASSED_ON = (InputError, JobError, KeyboardInterrupt)


def fit(
    data: Any = None,
    labels: ArrayLike | None = None,
    *,
    local_rows: LocalParts | None = None,
    comm: "Communicator | None" = None,
    callback: Callback | None = None,
    out: Place | None = None,
    overwrite: bool = False,
    resume: Place | None = None,
    checkpoint_every: float | None = None,
    timeout: float = DEFAULT_TIMEOUT,
    **settings: Any,
) -> Result:
    """Fit a model with one method.

    `data` is the path or name of a LibSVM file, or an array or sparse matrix with its `labels`;
    either is dealt among the clients. Instead, `local_rows` has a (matrix, labels) pair for each
    client that this rank holds, and is empty on rank 0.

    `settings` are the flags of `detvr run`, such as `method="adaptive"` or `log_every=0`. A log is
    written only if `out` or `resume` names one. `callback` is called at each logged round. If
    it returns True the job ends there, with the status "interrupted" unless the run was over.

    Under mpirun, every rank of `comm`, by default the world, must make this call, and all get the
    result or the error. Only rank 0's arguments count, but for `local_rows`, `comm`, and a class or
    instance from `detvr_mpi.parts` as `objective`, `compressor` or `method`, which each rank needs.
    """
    files = out, overwrite, resume, checkpoint_every
    order = Order(data, labels, local_rows, callback, *files, timeout, settings, is_single=True)
    return _take_part(comm, order)[0]


def compare(
    data: Any = None,
    labels: ArrayLike | None = None,
    *,
    local_rows: LocalParts | None = None,
    comm: "Communicator | None" = None,
    callback: Callback | None = None,
    out: Place | None = None,
    overwrite: bool = False,
    resume: Place | None = None,
    checkpoint_every: float | None = None,
    timeout: float = DEFAULT_TIMEOUT,
    **settings: Any,
) -> list[Result]:
    """As `fit`, but a run's settings may be lists, and there is a result for each combination.

    A `callback` that returns True ends the whole job, and not only the run in hand. The runs that
    had not begun then have no result; with a log, `resume` takes them up.
    """
    files = out, overwrite, resume, checkpoint_every
    order = Order(data, labels, local_rows, callback, *files, timeout, settings, is_single=False)
    return _take_part(comm, order)


class _FittingWorker(Worker):
    """Keeps what the server says at the end: the results, or an exception."""

    outcome: list[Result] | BaseException = JobError("the job ended early; rank 0 has the cause")

    def respond(self, request: Request, payload: Bytes) -> Bytes:
        if request is not Request.OUTCOME:
            return super().respond(request, payload)
        self.outcome = pickle.loads(payload.tobytes())
        return NOTHING


def _take_part(comm: "Communicator | None", order: Order) -> list[Result]:
    world = join_job(Launch.detect()) if comm is None else usable(comm)
    worker = _FittingWorker(() if order.local_rows is None else order.local_rows)
    worker.parts.settings = order.settings
    with limited_blas_threads():
        if links := take_role(world, worker):
            return _lead(links, order, is_alone=world is None)
    if isinstance(worker.outcome, BaseException):
        raise worker.outcome
    return worker.outcome


def _lead(links: Links, order: Order, is_alone: bool) -> list[Result]:
    try:
        from detvr_mpi.api.server import carry_out  # Client ranks are spared its imports.

        results = carry_out(links, order, is_alone)
    except BaseException as error:
        _dismiss(links, is_alone, error)
        raise
    _dismiss(links, is_alone, results)
    return results


def _dismiss(links: Links, is_alone: bool, outcome: list[Result] | BaseException) -> None:
    """Tell the other ranks how the job ended. If they cannot be told, end them all."""
    if is_alone:
        return
    if isinstance(outcome, BaseException) and type(outcome) not in _PASSED_ON:
        outcome = JobError(f"rank 0 failed with {outcome!r}")
    try:
        links.scatter(
            Request.OUTCOME, [np.frombuffer(pickle.dumps(outcome), np.uint8)] * links.workers
        )
    except JobError as error:
        # Closing broken links ends this process too, before any caller could print the error.
        print_error(str(outcome if isinstance(outcome, BaseException) else error))
        links.close(error.exit_status)
        raise
    links.close(0)
