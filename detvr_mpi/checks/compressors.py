"""Checks for any compressor, such as one's own. Each raises `CheckError` or returns nothing.

Build the compressor for a small d, such as 8: the checks hold d×d matrices, and see smaller faults
when there are fewer entries. They sample, with wide margins, so they can find a fault but cannot
prove that there is none. More `rounds` make them sharper.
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


def check_compressor(build: Callable[[int], BatchCompressor], rounds: int = _ROUNDS) -> None:
    """Run every check. `build(first_client)` makes the compressor for a block of clients."""
    check_round_trip(build(0))
    check_blocks(build)
    for check in (check_independence, check_bias, check_variance):
        check(build(0), rounds)


def check_round_trip(compressor: BatchCompressor) -> None:
    """Messages have the declared size and need no state, and the ways of reading them agree."""
    vectors = _block(compressor.dimension)
    given = vectors.copy()
    messages = compressor.encode(given, 1)
    shape = (len(vectors), compressor.message_size)
    require(
        messages.dtype == np.uint8 and messages.shape == shape,
        f"encode gave {messages.dtype} of shape {messages.shape}, and must give uint8 of {shape}",
    )
    messages = messages.copy()
    require(np.array_equal(given, vectors), "encode changed the vectors that it was given")
    compressor.encode(given, 2)
    require(
        np.array_equal(compressor.encode(given, 1), messages),
        "encode gave other bytes for the same vectors and round, so a run could not be resumed; "
        "draw with client_uniforms",
    )

    decoded = compressor.decode(messages, 1)
    require(
        decoded.dtype == np.float64 and decoded.shape == vectors.shape,
        f"decode gave {decoded.dtype} of shape {decoded.shape}, "
        f"and must give float64 of {vectors.shape}",
    )
    require(np.isfinite(decoded).all(), "decode gave a value that is not finite")
    require(not decoded[0].any(), "a zero vector did not arrive as zero")
    compressor.add_each(messages, 1, given)
    require(_is_close(given, vectors + decoded), "add_each does not add what decode gives")
    require(
        _is_close(compressor.mean(messages, 1), decoded.mean(axis=0)),
        "mean is not the mean of what decode gives",
    )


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
    for kind, _, variance in bounds:
        require(
            isinstance(variance, Matrix) and variance.dense().shape == (d, d),
            f"for {kind} W, variance must give a Matrix of {d} features",
        )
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


def _is_close(found: Floats, expected: Floats) -> bool:
    tolerance = _ROUNDING * np.abs(expected).max()
    return found.shape == expected.shape and np.allclose(found, expected, 0, tolerance)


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
