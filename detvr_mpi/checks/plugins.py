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
    """`check_gradient`, `check_smoothness`, and that no result depends on the calls before it.

    `data` is one client's matrix, with few columns, and labels; by default they are random, and
    the labels ±1. Give `points`, shape (k, d), if f is finite only in part of the space.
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
    """`gradient` is the derivative of `value`. The arguments are those of `check_objective`."""
    with _objective(objective, data, lam) as built:
        objectives.check_gradient(built, points)


def check_smoothness(
    objective: AnyObjective,
    data: Data | None = None,
    *,
    lam: float = _LAM,
    points: Floats | None = None,
) -> None:
    """−L_i ⪯ ∇²f_i ⪯ L_i. The arguments are those of `check_objective`."""
    with _objective(objective, data, lam) as built:
        objectives.check_smoothness(built, points)


def check_compressor(
    compressor: AnyCompressor, *, features: int = _FEATURES, tau: int = _TAU, rounds: int = _ROUNDS
) -> None:
    """It keeps no state, and passes `check_variance` and, if it claims to, `check_bias`.

    A round is 200 messages for each of six vectors. More rounds, or fewer features, find smaller
    faults.
    """
    with _compressor(compressor, features, tau) as built:
        compressors.check_round_trip(built)
        compressors.check_blocks(built.starting_at)
        if built.is_unbiased:
            compressors.check_bias(built, rounds)
            compressors.check_independence(built, rounds)
        compressors.check_variance(built, rounds)


def check_bias(
    compressor: AnyCompressor, *, features: int = _FEATURES, tau: int = _TAU, rounds: int = _ROUNDS
) -> None:
    """E C(u) = u. The arguments are those of `check_compressor`."""
    with _compressor(compressor, features, tau) as built:
        compressors.check_bias(built, rounds)


def check_variance(
    compressor: AnyCompressor, *, features: int = _FEATURES, tau: int = _TAU, rounds: int = _ROUNDS
) -> None:
    """`omega` and `variance` bound the error. The arguments are those of `check_compressor`."""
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
