"""Calling the user's code, so that a fault in it is one message that points at their line."""

import os
import sysconfig
import traceback
from pathlib import Path
from types import TracebackType
from typing import Any

import numpy as np

from detvr_mpi._utils.arrays import Floats
from detvr_mpi.errors import InputError, JobError, is_mpi_error

PACKAGE = f"{Path(__file__).parents[1]}{os.sep}"
LIBRARIES = "<frozen", *map(sysconfig.get_path, ("stdlib", "purelib", "platlib"))
_LINES_SHOWN = 6


class user_code:
    """A block in which any exception is the fault of the part `name`."""

    def __init__(self, name: str) -> None:
        self._name = name

    def __enter__(self) -> None:
        pass

    def __exit__(self, _: object, error: BaseException | None, trace: TracebackType | None) -> None:
        if isinstance(error, JobError | MemoryError) or is_mpi_error(error):
            return
        if isinstance(error, Exception | SystemExit):
            words = f": {error}" if str(error) else ""
            raise InputError(
                f"{self._name} raised {type(error).__name__}{words}{_places(trace)}"
            ) from error


def _places(trace: TracebackType | None) -> str:
    """The user's own lines of a traceback, or a library's if the part is installed as one."""
    frames = [each for each in traceback.extract_tb(trace) if not each.filename.startswith(PACKAGE)]
    frames = [each for each in frames if not each.filename.startswith(LIBRARIES)] or frames
    return "".join(
        f"\n  {frame.filename}, line {frame.lineno}, in {frame.name}: {frame.line}"
        for frame in frames[-_LINES_SHOWN:]
    )


def described(result: object) -> str:
    if isinstance(result, np.ndarray):
        return f"{result.dtype} of shape {result.shape}"
    return "None" if result is None else f"of type {type(result).__name__}"


def _is_numeric(value: object) -> bool:
    """A number, or an array of any library."""
    return isinstance(value, float | int) or hasattr(value, "__array__")


def real_array(result: Any, shape: tuple[int, ...], source: str) -> Floats:
    """A copy of what `source` gave, which must be real numbers of this shape."""
    if _is_numeric(result):
        result = np.asarray(result)
        if result.shape == shape and result.dtype.kind in "fiu":
            return result.astype(np.float64)
    needed = f"an array of shape {shape}" if shape else "a number"
    raise InputError(f"{source} is {described(result)}, but must be {needed}")


def sendable(value: Any, source: str) -> np.ndarray[Any, Any]:
    """An array or a number as an array whose bytes are all there is to it."""
    if isinstance(value, bytes):
        return np.frombuffer(value, np.uint8)
    if not _is_numeric(value) or np.asarray(value).dtype.hasobject:
        raise InputError(f"{source} is {described(value)}, but must be an array or a number")
    return np.asarray(value)


def bytes_of(array: np.ndarray[Any, Any]) -> np.ndarray[Any, np.dtype[np.uint8]]:
    """A flat copy of an array's bytes."""
    return array.flatten().view(np.uint8)
