"""Reading the user's own numbers: a starting point x⁰, or a shape W."""

import hashlib
import warnings
from pathlib import Path
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from detvr_mpi._utils.arrays import Floats
from detvr_mpi.errors import InputError
from detvr_mpi.linalg import spectra
from detvr_mpi.linalg.matrix import Matrix

# As much as text with six figures may be out by.
_ASYMMETRY = 1e-5


class Numbers(str):
    """A setting that stands for a file, and carries the numbers that the file would hold."""

    array: ArrayLike

    def __new__(cls, prefix: str, array: ArrayLike) -> Self:
        digest = hashlib.sha256(np.asarray(array).tobytes()).hexdigest()
        setting = super().__new__(cls, f"{prefix}<array {digest[:8]}>")
        setting.array = array
        return setting

    def __deepcopy__(self, _: object) -> str:
        """A copy, such as a log's or a result's, is only the text."""
        return str(self)


def read_origin(setting: str, dimension: int) -> Floats:
    """d numbers, as one row or one column."""
    origin = _read(setting, Path(setting), f"--x0 {setting}").ravel()
    if len(origin) != dimension:
        raise InputError(
            f"--x0 {setting} has {len(origin)} numbers, but there are {dimension} features"
        )
    return origin


def read_shape(setting: str, dimension: int) -> Matrix:
    """A symmetric positive definite d×d matrix, or the d entries of a diagonal one."""
    name = f"--shape {setting}"
    numbers = _read(setting, Path(setting.removeprefix("file:")), name)
    if numbers.size == dimension == max(numbers.shape, default=1):
        numbers = diagonal = numbers.ravel()
    elif numbers.shape == (dimension, dimension):
        diagonal = np.diag(numbers)
    else:
        raise InputError(
            f"{name} has {' x '.join(map(str, numbers.shape)) or 1} numbers; it needs "
            f"{dimension} x {dimension}, or {dimension} for a diagonal matrix"
        )
    if (diagonal <= 0).any():
        raise InputError(f"{name} is not positive definite: its diagonal has {diagonal.min():g}")
    if numbers.ndim == 1:
        return Matrix(numbers, dimension)
    if (abs(numbers - numbers.T) > _ASYMMETRY * np.sqrt(np.outer(diagonal, diagonal))).any():
        raise InputError(f"{name} is not symmetric")
    symmetric = (numbers + numbers.T) / 2
    try:
        spectra.inverse(symmetric)
    except np.linalg.LinAlgError:
        raise InputError(f"{name} is not positive definite") from None
    return Matrix(symmetric, dimension)


def _read(setting: str, path: Path, name: str) -> Floats:
    """The finite numbers in a .npy file or a text file."""
    try:
        if isinstance(setting, Numbers):
            numbers = setting.array
        elif path.suffix == ".npy":
            numbers = np.load(path, allow_pickle=False)
        else:
            with warnings.catch_warnings(action="ignore"):  # An empty file is refused for its size.
                lines = path.read_text("utf-8-sig").splitlines()
                numbers = np.loadtxt(lines, delimiter="," if path.suffix == ".csv" else None)
        floats = np.asarray(numbers).astype(np.float64, casting="same_kind")
    except (OSError, EOFError, ValueError, TypeError) as error:
        raise InputError(f"cannot read {name} as .npy or as numbers: {error}") from None
    if not np.isfinite(floats).all():
        raise InputError(f"{name} has a number that is not finite")
    return floats
