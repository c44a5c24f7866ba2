"""What every `BatchObjective` and `BatchCompressor` owes the methods, beyond `detvr_mpi.checks`.

A user's part cannot break these, as its adapter keeps them.
"""

import numpy as np

from detvr_mpi._utils.arrays import triangle_diagonal, triangle_size, unpack_triangle
from detvr_mpi.checks import compressors, objectives
from detvr_mpi.checks.failure import require
from detvr_mpi.linalg.matrix import Matrix


def has_smoothness(objective):
    """Only a loss whose curvature has no bound lacks an L_i."""
    return not hasattr(objective, "loss") or objective.loss.curvature < np.inf


def check_objective(objective, points=None):
    check_agreement(objective, points)
    if has_smoothness(objective):
        objectives.check_objective(objective, points)
    else:
        objectives.check_gradient(objective, points)
        objectives.check_repeatable(objective, points)


def check_compressor(build, is_unbiased=True):
    check_round_trip(build(0))
    compressors.check_compressor(build, is_unbiased=is_unbiased)


def checked(name, result, shape, dtype=np.float64):
    require(isinstance(result, np.ndarray), f"{name} gave {type(result).__name__}, not an array")
    require(
        result.dtype == dtype and result.shape == shape,
        f"{name} gave {result.dtype} of shape {result.shape}, "
        f"and must give {np.dtype(dtype)} of {shape}",
    )
    require(np.isfinite(result).all(), f"{name} gave a number that is not finite")
    return result


def is_close(found, expected, share):
    tolerance = share * np.abs(expected).max()
    return found.shape == expected.shape and np.allclose(found, expected, 0, tolerance)


def are_same(found, expected):
    return all(map(np.array_equal, found, expected))


def check_agreement(objective, points=None):
    """Results are new arrays of the right shape, and all the ways to them agree."""
    n, d = objective.clients, objective.dimension

    def called(name, x, shape):
        given = x.copy()
        result = getattr(objective, name)(given)
        require(np.array_equal(given, x), f"{name} changed the x that it was given")
        return checked(name, result, shape)

    for x in objectives.named_points(points, d).values():
        values, gradients = called("values", x, (n,)), called("gradients", x, (n, d))
        kept = values.copy(), gradients.copy()
        objective.values(x / 2), objective.gradients(x / 2)
        require(
            are_same((values, gradients), kept),
            "a later call changed an earlier result; return a new array each time",
        )
        require(
            are_same(objective.values_and_gradients(x), kept),
            "values_and_gradients does not give the bits of values and gradients",
        )
        for client in range(n):
            alone = objective.single(client).values_and_gradients(x)
            require(
                are_same(alone, (values[[client]], gradients[[client]])),
                f"client {client} gives other bits alone than among all the clients",
            )
    if not has_smoothness(objective):
        return
    triangles = checked("smoothness", objective.smoothness(), (n, triangle_size(d)))
    vectors = np.random.default_rng(0).normal(size=(n, d))
    products = np.einsum("ijk,ik->ij", [unpack_triangle(each, d) for each in triangles], vectors)
    for name, found, expected in (
        ("diagonals", objective.smoothness_diagonals(), triangles[:, triangle_diagonal(d)]),
        ("products", objective.smoothness_products(vectors), products),
    ):
        require(is_close(found, expected, 1e-10), f"smoothness_{name} does not agree with L_i")


def check_round_trip(compressor):
    """Messages have the declared size, and the ways of reading them agree."""
    d = compressor.dimension
    vectors = np.random.default_rng(0).normal(size=(8, d)) * np.arange(8)[:, None]
    given = vectors.copy()
    shape = len(vectors), compressor.message_size
    messages = checked("encode", compressor.encode(given, 1), shape, np.uint8).copy()
    require(np.array_equal(given, vectors), "encode changed the vectors that it was given")
    decoded = checked("decode", compressor.decode(messages, 1), vectors.shape)
    compressors.check_round_trip(compressor)
    compressor.add_each(messages, 1, given)
    require(is_close(given, vectors + decoded, 1e-11), "add_each does not add what decode gives")
    require(
        is_close(compressor.mean(messages, 1), decoded.mean(axis=0), 1e-11),
        "mean is not the mean of what decode gives",
    )
    for kind, weight in compressors._weights(d):
        variance = compressor.variance(weight)
        require(
            isinstance(variance, Matrix) and variance.dense().shape == (d, d),
            f"for {kind} W, variance must give a Matrix of {d} features",
        )
