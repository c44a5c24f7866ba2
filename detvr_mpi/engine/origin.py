"""Reading a starting point x⁰."""

import warnings
from pathlib import Path

import numpy as np

from detvr_mpi.arrays import Floats
from detvr_mpi.errors import InputError


def read_origin(path: Path, features: int) -> Floats:
    """The d numbers in a .npy file, or in a text file as one row or one column."""
    try:
        if path.suffix == ".npy":
            numbers = np.load(path, allow_pickle=False)
        else:
            with warnings.catch_warnings(action="ignore"):  # An empty file is refused below.
                numbers = np.loadtxt(path, encoding="utf-8-sig")
        origin = np.asarray(numbers).astype(np.float64, casting="same_kind").ravel()
    except (OSError, EOFError, ValueError, TypeError) as error:
        raise InputError(f"cannot read --x0 {path} as .npy or as numbers: {error}") from None
    if len(origin) != features:
        raise InputError(
            f"--x0 {path} has {len(origin)} numbers, but there are {features} features"
        )
    if not np.isfinite(origin).all():
        raise InputError(f"--x0 {path} has a number that is not finite")
    return origin
