"""The checks, applied to the user's parts as a job would set them up."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from detvr_mpi import parts
from detvr_mpi._utils.arrays import Floats
from detvr_mpi.checks import compressors, objectives
from detvr_mpi.checks.failure import CheckError
from detvr_mpi.datasets.rows import Rows, Shards
from detvr_mpi.errors import InputError
from detvr_mpi.objectives.base import BatchObjective
from detvr_mpi.plugins.compressor import CompressorAdapter
from detvr_mpi.plugins.loader import PluginRef, is_part, refer_to
from detvr_mpi.plugins.objective import objective_spec

AnyObjective = parts.Objective | type[parts.Objective]
AnyCompressor = parts.Compressor | type[parts.Compressor]
Data = tuple[Any, ArrayLike]

_LAM = 0.1
_ROWS = 30
_FEATURES = 8
_TAU = 3
_ROUNDS = 10


def check_objective(
    objective: AnyObjective,
    data: Data | None = None,
    *,
    lam: float = _LAM,
    points: Floats | None = None,
) -> None:
    """Run `check_gradient` and `check_smoothness`, and see that no call depends on those before it.

    Parameters
    ----------
    objective : parts.Objective
        The class or an instance.
    data : (matrix, labels), optional
        One client's rows, with few columns. By default they are random, and the labels ±1.
    lam : float, default 0.1
        The objective's `lam`.
    points : array of shape (k, d), optional
        Where to look. Give them if f is finite only in part of the space, or is most curved in a
        place that you know.

    Raises
    ------
    CheckError
        At the first fault.

    Examples
    --------
    >>> from detvr_mpi import checks, parts
    >>> class Bowl(parts.Objective):
    ...     def value(self, x):
    ...         return x @ x
    ...     def gradient(self, x):
    ...         return 2 * x
    ...     def smoothness(self):
    ...         return 2.0
    >>> checks.check_objective(Bowl)
    """
    with _objective(objective, data, lam) as built:
        objectives.check_objective(built, points)


def check_gradient(
    objective: AnyObjective,
    data: Data | None = None,
    *,
    lam: float = _LAM,
    points: Floats | None = None,
) -> None:
    """Check that `gradient` is the derivative of `value`.

    Parameters
    ----------
    objective, data, lam, points
        As for `check_objective`.

    Raises
    ------
    CheckError
        At the first fault.

    Examples
    --------
    >>> from detvr_mpi import checks, parts
    >>> class Bowl(parts.Objective):
    ...     def value(self, x):
    ...         return x @ x
    ...     def gradient(self, x):
    ...         return 2 * x
    >>> checks.check_gradient(Bowl)
    """
    with _objective(objective, data, lam) as built:
        objectives.check_gradient(built, points)


def check_smoothness(
    objective: AnyObjective,
    data: Data | None = None,
    *,
    lam: float = _LAM,
    points: Floats | None = None,
) -> None:
    """Check that −L_i ⪯ ∇²f_i ⪯ L_i. It trusts `gradient`, so check that first.

    Parameters
    ----------
    objective, data, lam, points
        As for `check_objective`.

    Raises
    ------
    CheckError
        At the first fault.

    Examples
    --------
    >>> from detvr_mpi import checks, parts
    >>> class Bowl(parts.Objective):
    ...     def value(self, x):
    ...         return x @ x
    ...     def gradient(self, x):
    ...         return 2 * x
    ...     def smoothness(self):
    ...         return 1.9
    >>> checks.check_smoothness(Bowl)
    Traceback (most recent call last):
    detvr_mpi.checks.failure.CheckError: the smoothness matrix does not bound the curvature ...
    """
    with _objective(objective, data, lam) as built:
        objectives.check_smoothness(built, points)


def check_compressor(
    compressor: AnyCompressor, *, features: int = _FEATURES, tau: int = _TAU, rounds: int = _ROUNDS
) -> None:
    """Check that it keeps no state, and run `check_variance` and, if it applies, `check_bias`.

    Parameters
    ----------
    compressor : parts.Compressor
        The class or an instance.
    features, tau : int, default 8 and 3
        Its attributes of those names. With fewer features, smaller faults show.
    rounds : int, default 10
        A round is 200 messages for each of six vectors. More find smaller faults.

    Raises
    ------
    CheckError
        At the first fault.

    Examples
    --------
    >>> from detvr_mpi import checks, parts
    >>> class Dropout(parts.Compressor):
    ...     def encode(self, vector, random):
    ...         return 2 * vector * (random.random(self.features) < 0.5)
    ...     def decode(self, message, random):
    ...         return message
    ...     def omega(self):
    ...         return 1.0
    >>> checks.check_compressor(Dropout, rounds=1)
    """
    with _compressor(compressor, features, tau) as built:
        compressors.check_compressor(built.starting_at, rounds, built.is_unbiased)


def check_bias(
    compressor: AnyCompressor, *, features: int = _FEATURES, tau: int = _TAU, rounds: int = _ROUNDS
) -> None:
    """Check that E C(u) = u.

    Parameters
    ----------
    compressor, features, tau, rounds
        As for `check_compressor`.

    Raises
    ------
    CheckError
        At the first fault.

    Examples
    --------
    >>> from detvr_mpi import checks, parts
    >>> class Half(parts.Compressor):
    ...     def encode(self, vector, random):
    ...         return vector / 2
    ...     def decode(self, message, random):
    ...         return message
    ...     def omega(self):
    ...         return 0.25
    >>> checks.check_bias(Half, rounds=1)
    Traceback (most recent call last):
    detvr_mpi.checks.failure.CheckError: the compressor is biased: ...
    """
    with _compressor(compressor, features, tau) as built:
        compressors.check_bias(built, rounds)


def check_variance(
    compressor: AnyCompressor, *, features: int = _FEATURES, tau: int = _TAU, rounds: int = _ROUNDS
) -> None:
    """Check that `omega` and `variance` bound the error.

    Parameters
    ----------
    compressor, features, tau, rounds
        As for `check_compressor`.

    Raises
    ------
    CheckError
        At the first fault.

    Examples
    --------
    >>> from detvr_mpi import checks, parts
    >>> class Half(parts.Compressor):
    ...     def encode(self, vector, random):
    ...         return vector / 2
    ...     def decode(self, message, random):
    ...         return message
    ...     def omega(self):
    ...         return 0.25
    >>> checks.check_variance(Half, rounds=1)
    """
    with _compressor(compressor, features, tau) as built:
        compressors.check_variance(built, rounds)


@contextmanager
def _objective(part: AnyObjective, data: Data | None, lam: float) -> Iterator[BatchObjective]:
    if data is None:
        random = np.random.default_rng(0)
        data = random.normal(size=(_ROWS, _FEATURES)) + 0.5, random.choice([-1, 1], _ROWS)
    matrix, labels = sparse.csr_array(data[0], dtype=np.float64), np.array(data[1], np.float64)
    if matrix.ndim != 2 or labels.shape != matrix.shape[:1]:
        raise ValueError(f"data has the shapes {matrix.shape} and {labels.shape}, not (m, d), (m,)")
    rows = Rows(labels, matrix.indptr, matrix.indices, matrix.data)
    shards = Shards(rows, np.array([0, len(rows)]), matrix.shape[1])
    with _checking(part, parts.Objective) as reference:
        yield objective_spec(reference, lam).build(shards)


@contextmanager
def _compressor(part: AnyCompressor, features: int, tau: int) -> Iterator[CompressorAdapter]:
    with _checking(part, parts.Compressor) as reference:
        yield CompressorAdapter(reference.part, reference, features, min(tau, features), seed=0)


@contextmanager
def _checking(part: object, base: type) -> Iterator[PluginRef]:
    """What would end a job fails the check."""
    if not is_part(part, base):
        raise TypeError(f"{part!r} is no detvr_mpi.parts.{base.__name__}")
    try:
        yield refer_to(part)
    except InputError as error:
        raise CheckError(str(error)) from error.__cause__
