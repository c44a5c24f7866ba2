"""Errors that reach the user as one message and an exit status."""

import traceback
from collections.abc import Mapping
from typing import TypeVar

T = TypeVar("T")

INTERRUPTED_STATUS = 130


class JobError(Exception):
    """The job cannot go on. The message is complete, so it is shown without a traceback.

    Under mpirun, `fit` raises it on every rank.

    Attributes
    ----------
    exit_status : int
        That of the command: 1.

    Examples
    --------
    >>> from detvr_mpi import JobError, fit
    >>> try:
    ...     fit(rounds=-1)
    ... except JobError as error:
    ...     print(error)
    rounds is -1, but it must be at least 0
    """

    exit_status = 1


class InputError(JobError):
    """The data, a setting or the way that the job was launched is at fault.

    Attributes
    ----------
    exit_status : int
        That of the command: 2.

    Examples
    --------
    >>> from detvr_mpi import fit
    >>> fit(round=5)
    Traceback (most recent call last):
    detvr_mpi.errors.InputError: fit: 'round' is not a setting; did you mean rounds?
    """

    exit_status = 2


def is_mpi_error(error: BaseException | None) -> bool:
    return type(error).__module__ == "mpi4py.MPI"  # By name, as importing it would start MPI.


def explain(error: BaseException) -> JobError:
    """Put any exception into words. Only one that points to a bug keeps its traceback."""
    if isinstance(error, JobError):
        return error
    if isinstance(error, MemoryError):
        return JobError(f"out of memory. {error}".strip())
    if is_mpi_error(error):
        return JobError(f"the MPI library reports: {error}")
    trace = "".join(traceback.format_exception(error)).rstrip()
    return JobError(f"unexpected {type(error).__name__}, which is a bug:\n{trace}")


def choose(table: Mapping[str, T], name: str, flag: str, *others: str) -> T:
    """Look up the name given for a flag; an unknown one is refused with the valid ones."""
    if name not in table:
        raise InputError(f"{flag} {name!r} is unknown; choose from {', '.join([*table, *others])}")
    return table[name]
