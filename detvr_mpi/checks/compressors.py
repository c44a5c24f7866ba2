"""The checks on a compressor. Each raises `CheckError` or returns nothing.

They hold d×d matrices, and see smaller faults when there are fewer entries, so d should be small.
They sample, with wide margins. More `rounds` make them sharper.
"""

from collections.abc import Callable, Iterator

import numpy as np

from detvr_mpi._utils.arrays import Floats
from detvr_mpi.checks.failure import require
from detvr_mpi.compressors.base import BatchCompressor
from detvr_mpi.linalg.matrix import LowRank, Matrix

_CLIENTS = 200
_ROUNDS = 25
_STANDARD_ERRORS = 6
# Errors below this share of the vector's norm may be float64's own.
_ROUNDING = 1e-11


def check_compressor(
    build: Callable[[int], BatchCompressor], rounds: int = _ROUNDS, is_unbiased: bool = True
) -> None:
    """Run every check. `build(first_client)` makes the compressor for a block of clients."""
    check_round_trip(compressor := build(0))
    check_blocks(build)
    for check in (check_bias, check_independence) if is_unbiased else ():
        check(compressor, rounds)
    check_variance(compressor, rounds)


def check_round_trip(compressor: BatchCompressor) -> None:
    """Messages need no state, and arrive finite."""
    vectors = _block(compressor.dimension)
    messages = compressor.encode(vectors, 1).copy()
    compressor.encode(vectors, 2)
    require(
        np.array_equal(compressor.encode(vectors, 1), messages),
        "encode gave other bytes for the same vectors and round, so a run could not be resumed; "
        "draw only from the generator that it is given",
    )
    decoded = compressor.decode(messages, 1)
    require(np.isfinite(decoded).all(), "decode gave a value that is not finite")
    require(not decoded[0].any(), "a zero vector did not arrive as zero")


def check_blocks(build: Callable[[int], BatchCompressor]) -> None:
    """A client's bits are the same in any block. `build` is as for `check_compressor`."""
    whole = build(0)
    vectors = _block(whole.dimension)
    messages = whole.encode(vectors, 1).copy()
    decoded = whole.decode(messages, 1)
    for rows in (slice(0, 2), slice(2, 3), slice(3, len(vectors))):
        part = build(rows.start)
        require(
            np.array_equal(part.encode(vectors[rows].copy(), 1), messages[rows])
            and np.array_equal(part.decode(messages[rows].copy(), 1), decoded[rows]),
            f"the block that starts at client {rows.start} gives other bits alone than among all "
            "the clients, so a run would depend on the number of ranks",
        )


def check_independence(compressor: BatchCompressor, rounds: int = _ROUNDS) -> None:
    """Errors cancel between clients and between rounds, as the stepsize counts on."""
    for name, vector in _probes(compressor.dimension).items():
        errors = _errors(compressor, vector, rounds)
        typical = _typical_error_sq(compressor, vector, errors)
        for axis, among in enumerate(("rounds", "clients")):
            summed = (errors.sum(axis) ** 2).sum(axis=1).mean() / errors.shape[axis]
            require(
                summed <= _STANDARD_ERRORS * typical,
                f"on {name}, errors add up over {among} instead of cancelling: "
                f"{among} share their draws, or the compressor is biased",
            )


def check_bias(compressor: BatchCompressor, rounds: int = _ROUNDS) -> None:
    """E C(u) = u."""
    for name, vector in _probes(compressor.dimension).items():
        errors = _errors(compressor, vector, rounds)
        bias, norm = np.linalg.norm(errors.mean(axis=(0, 1))), np.linalg.norm(vector)
        typical = _typical_error_sq(compressor, vector, errors)
        chance = _STANDARD_ERRORS * np.sqrt(typical / (rounds * _CLIENTS))
        require(
            bias <= chance + _ROUNDING * norm,
            f"the compressor is biased: on {name}, the mean of {rounds * _CLIENTS} messages is off "
            f"by {bias / norm:.3g} of the vector's norm, and chance explains {chance / norm:.3g}",
        )


def check_variance(compressor: BatchCompressor, rounds: int = _ROUNDS) -> None:
    """E‖C(u) − u‖²_W ≤ uᵀV(W)u, for each kind of W."""
    d = compressor.dimension
    bounds = [(kind, weight.dense(), compressor.variance(weight)) for kind, weight in _weights(d)]
    for name, vector in _probes(d).items():
        errors = _errors(compressor, vector, rounds).reshape(-1, d)
        for kind, weight, variance in bounds:
            squares = (errors @ weight * errors).sum(axis=1)
            bound = vector @ (variance @ vector)
            chance = _STANDARD_ERRORS * squares.std() / np.sqrt(len(squares))
            rounding = _ROUNDING * (bound + _ROUNDING * np.trace(weight) * (vector @ vector))
            require(
                squares.mean() <= bound + chance + rounding,
                f"the variance is understated: on {name} and {kind} W, the mean of ‖C(u) − u‖²_W "
                f"is {squares.mean():.4g}, and uᵀV(W)u allows {bound:.4g}",
            )


def _block(dimension: int) -> Floats:
    """Vectors for a few clients; the first is zero."""
    return np.random.default_rng(0).normal(size=(8, dimension)) * np.arange(8)[:, None]


def _probes(dimension: int) -> dict[str, Floats]:
    """Vectors that are hard for one compressor or another. At 4/3, powers of two fit worst."""
    normal = np.random.default_rng(1).normal(size=(3, dimension))
    first = np.eye(1, dimension)[0]
    return {
        "a random vector": normal[0],
        "a tiny vector": 1e-15 * normal[1],
        "a huge vector of unequal entries": 1e15 * normal[2] ** 5,
        "a constant vector": np.full(dimension, 4 / 3),
        "a vector with one entry": -0.7 * first,
        "a vector with one large entry": 0.3 + first,
    }


def _weights(dimension: int) -> Iterator[tuple[str, Matrix]]:
    random = np.random.default_rng(2)
    diagonal, half = np.exp(2 * random.normal(size=dimension)), random.normal(size=(dimension,) * 2)
    basis = np.linalg.qr(half[:, :2]).Q
    yield "a scalar", Matrix.identity(dimension).scaled(3)
    yield "a diagonal", Matrix(diagonal, dimension)
    yield "a full", Matrix(half @ half.T, dimension)
    yield "a singular", Matrix(np.outer(half[0], half[0]), dimension)
    yield "a low-rank", LowRank.of(diagonal, basis, np.full(basis.shape[1], 0.9))


def _errors(compressor: BatchCompressor, vector: Floats, rounds: int) -> Floats:
    """Samples of C(u) − u, shape (rounds, clients, d)."""
    block = np.tile(vector, (_CLIENTS, 1))
    numbers = range(1, rounds + 1)
    return np.array([compressor.decode(compressor.encode(block, k), k) - block for k in numbers])


def _typical_error_sq(compressor: BatchCompressor, vector: Floats, errors: Floats) -> float:
    """E‖C(u) − u‖², with the declared bound standing in for outcomes too rare to be drawn."""
    declared = vector @ (compressor.variance(Matrix.identity(len(vector))) @ vector)
    return float(max((errors**2).sum(axis=2).mean(), declared, _ROUNDING**2 * (vector @ vector)))
