"""Checks for any objective, such as one's own. Each raises `CheckError` or returns nothing.

Build the objective on a few clients and a small d, such as 8: the checks hold d×d matrices, and
step along every coordinate. They look at some `points`, so they can find a fault but cannot prove
that there is none. Give points of your own, shape (k, d), if f is finite only in part of the space,
or is most curved in a place that you know.
"""

from collections.abc import Callable

import numpy as np

from detvr_mpi._utils.arrays import Floats, triangle_diagonal, triangle_size, unpack_triangle
from detvr_mpi.checks.failure import require
from detvr_mpi.objectives.base import BatchObjective

# No one step suits every scale of data, and every distance from a kink.
_STEPS = 10.0 ** -np.array([4, 6, 8, 10, 12, 2])
_TOLERANCE = 1e-5
# Errors below this share of a result's size may be float64's own.
_ROUNDING = 1e-10


def check_objective(objective: BatchObjective, points: Floats | None = None) -> None:
    """Run every check."""
    for check in (check_gradient, check_smoothness, check_agreement):
        check(objective, points)


def check_gradient(objective: BatchObjective, points: Floats | None = None) -> None:
    """`gradients` is the derivative of `values`, for every client and coordinate."""
    named = _named(points, objective.dimension)
    values = np.array([_values(objective, x) for x in named.values()])
    gradients = np.array([_gradients(objective, x) for x in named.values()])
    for (name, x), value, claimed in zip(named.items(), values, gradients, strict=True):
        slopes = np.array([_derivatives(objective.values, x, step) for step in _STEPS])
        errors = np.nan_to_num(np.abs(slopes - claimed), nan=np.inf)
        # Where a slope vanishes, it is judged by its size at the other points.
        sizes = np.abs(claimed) + np.median(np.abs(gradients), axis=0)
        excess = errors.min(axis=0) - _TOLERANCE * sizes - _ROUNDING * np.abs(value)[:, None]
        client, coordinate = worst = np.unravel_index(excess.argmax(), excess.shape)
        require(
            excess.max() <= 0,
            f"the gradient is not the derivative of the value: at {name}, client {client} gives "
            f"{claimed[worst]:.6g} for coordinate {coordinate}, "
            f"and its values have the slope {slopes[0][worst]:.6g}",
        )


def check_smoothness(objective: BatchObjective, points: Floats | None = None) -> None:
    """−L_i ⪯ ∇²f_i ⪯ L_i, on both sides. It trusts `gradients`, so check those first.

    A numerical Hessian only proposes directions. The verdict rests on what the bound implies for a
    step v of any length, |⟨∇f_i(x + v) − ∇f_i(x − v), v⟩| ≤ 2 vᵀL_i v, so a kink raises no alarm.
    """
    d = objective.dimension
    bounds = [unpack_triangle(each, d) for each in _smoothness(objective)]
    for name, x in _named(points, d).items():
        _gradients(objective, x)
        hessians = _derivatives(objective.gradients, x, _STEPS[1])
        for client, (bound, hessian) in enumerate(zip(bounds, hessians, strict=True)):
            for sign, side in ((1, "above"), (-1, "below")):
                direction = _tightest_direction(bound, sign * hessian)
                curvature, noise = _curvature(objective, client, x, direction)
                allowed = direction @ bound @ direction
                require(
                    bool(sign * curvature <= allowed + _TOLERANCE * abs(allowed) + noise),
                    f"the smoothness matrix does not bound the curvature from {side}: at {name}, "
                    f"client {client} has the curvature {curvature:.6g} along a direction in which "
                    f"its matrix allows ±{allowed:.6g}",
                )


def check_agreement(objective: BatchObjective, points: Floats | None = None) -> None:
    """Results are new arrays and need no state, and each optional method agrees with the rest."""
    d = objective.dimension
    for x in _named(points, d).values():
        values, gradients = _values(objective, x), _gradients(objective, x)
        kept = values.copy(), gradients.copy()
        objective.values(x / 2), objective.gradients(x / 2)
        require(
            _are_same((values, gradients), kept),
            "a later call changed an earlier result; return a new array each time",
        )
        require(
            _are_same(objective.values_and_gradients(x), kept),
            "values_and_gradients does not give the bits of values and gradients, or these vary "
            "from call to call, so a run would depend on how often it is logged",
        )
        for client in range(objective.clients):
            alone = objective.single(client)
            require(
                _are_same(alone.values_and_gradients(x), (values[[client]], gradients[[client]])),
                f"client {client} gives other bits alone than among all the clients, so a run "
                "would depend on the number of ranks",
            )

    triangles = _smoothness(objective)
    vectors = np.random.default_rng(0).normal(size=(objective.clients, d))
    products = np.einsum("ijk,ik->ij", [unpack_triangle(each, d) for each in triangles], vectors)
    for name, found, expected in (
        ("diagonals", objective.smoothness_diagonals(), triangles[:, triangle_diagonal(d)]),
        ("products", objective.smoothness_products(vectors), products),
    ):
        tolerance = _ROUNDING * np.abs(expected).max()
        require(
            found.shape == expected.shape and np.allclose(found, expected, 0, tolerance),
            f"smoothness_{name} does not agree with the matrices that smoothness gives",
        )


def _named(points: Floats | None, dimension: int) -> dict[str, Floats]:
    """The points to look at. Losses tend to curve most at zero, and penalties least near one."""
    if points is not None:
        points = np.atleast_2d(np.array(points, np.float64))
        if points.shape[1:] != (dimension,) or not len(points):
            raise ValueError(f"points has shape {points.shape}, and must have (k, {dimension})")
        return {f"point {place}": x for place, x in enumerate(points)}
    normal = np.random.default_rng(1).normal(size=(3, dimension))
    return {
        "zero": np.zeros(dimension),
        "a point near zero": 0.05 * normal[0],
        "a random point": normal[1],
        "the point of ones": np.ones(dimension),
        "a point far out": 5 * normal[2],
    }


def _values(objective: BatchObjective, x: Floats) -> Floats:
    return _called("values", objective.values, x, (objective.clients,))


def _gradients(objective: BatchObjective, x: Floats) -> Floats:
    return _called("gradients", objective.gradients, x, (objective.clients, objective.dimension))


def _smoothness(objective: BatchObjective) -> Floats:
    shape = objective.clients, triangle_size(objective.dimension)
    return _checked("smoothness", objective.smoothness(), shape)


def _called(
    name: str, method: Callable[[Floats], Floats], x: Floats, shape: tuple[int, ...]
) -> Floats:
    given = x.copy()
    result = method(given)
    require(np.array_equal(given, x), f"{name} changed the x that it was given")
    return _checked(name, result, shape)


def _checked(name: str, result: Floats, shape: tuple[int, ...]) -> Floats:
    require(isinstance(result, np.ndarray), f"{name} gave {type(result).__name__}, not an array")
    require(
        result.dtype == np.float64 and result.shape == shape,
        f"{name} gave {result.dtype} of shape {result.shape}, and must give float64 of {shape}",
    )
    require(np.isfinite(result).all(), f"{name} gave a number that is not finite")
    return result


def _are_same(found: tuple[Floats, Floats], expected: tuple[Floats, Floats]) -> bool:
    return all(map(np.array_equal, found, expected))


def _derivatives(function: Callable[[Floats], Floats], x: Floats, step: float) -> Floats:
    """Central differences along each coordinate, in a new last axis."""
    shifts = np.diag(step * np.maximum(1, np.abs(x)))
    rises = [function(x + shift).copy() - function(x - shift) for shift in shifts]
    return np.stack(rises, axis=-1) / np.diag((x + shifts) - (x - shifts))


def _tightest_direction(bound: Floats, hessian: Floats) -> Floats:
    """A unit v with the least vᵀ(L − H)v, once the coordinates are on one scale."""
    hessian = np.nan_to_num(hessian + hessian.T) / 2
    sizes = np.maximum(np.abs(bound.diagonal()), np.abs(hessian.diagonal()))
    scales = np.where(sizes > 0, sizes, 1) ** -0.5
    gap = (bound - hessian) * np.outer(scales, scales)
    direction = scales * np.linalg.eigh(gap).eigenvectors[:, 0]
    return direction / np.linalg.norm(direction)


def _curvature(
    objective: BatchObjective, client: int, x: Floats, direction: Floats
) -> tuple[float, float]:
    """The mean second derivative of f_i on a short segment, and what rounding may add to it."""
    step = _STEPS[0] * max(1, np.abs(x).max())
    ahead, behind = (_gradients(objective, x + t * direction)[client].copy() for t in (step, -step))
    noise = 1e3 * np.finfo(float).eps * (np.abs(ahead) + np.abs(behind)) @ np.abs(direction)
    return (ahead - behind) @ direction / (2 * step), noise / (2 * step)
