"""The checks on an objective. Each raises `CheckError` or returns nothing.

They hold d×d matrices, and step along every coordinate, so d should be small.
"""

from collections.abc import Callable

import numpy as np

from detvr_mpi._utils.arrays import Floats, unpack_triangle
from detvr_mpi.checks.failure import require
from detvr_mpi.objectives.base import BatchObjective

# No one step suits every scale of data, and every distance from a kink.
_STEPS = 10.0 ** -np.array([4, 6, 8, 10, 12, 2])
_TOLERANCE = 1e-5
# Errors below this share of a result's size may be float64's own.
_ROUNDING = 1e-10


def check_objective(objective: BatchObjective, points: Floats | None = None) -> None:
    """Run every check."""
    for check in (check_gradient, check_smoothness, check_repeatable):
        check(objective, points)


def check_gradient(objective: BatchObjective, points: Floats | None = None) -> None:
    """`gradients` is the derivative of `values`, for every client and coordinate."""
    named = named_points(points, objective.dimension)
    values = np.array([_finite("values", objective.values(x)) for x in named.values()])
    gradients = np.array([_finite("gradients", objective.gradients(x)) for x in named.values()])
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
    bounds = [unpack_triangle(each, d) for each in _finite("smoothness", objective.smoothness())]
    for name, x in named_points(points, d).items():
        _finite("gradients", objective.gradients(x))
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


def check_repeatable(objective: BatchObjective, points: Floats | None = None) -> None:
    """No result depends on the calls before it."""
    for x in named_points(points, objective.dimension).values():
        kept = _finite("values", objective.values(x)), _finite("gradients", objective.gradients(x))
        objective.values(x / 2), objective.gradients(x / 2)
        require(
            all(map(np.array_equal, objective.values_and_gradients(x), kept)),
            "the bits of a value or a gradient vary from call to call, so a run would depend on "
            "how often it is logged",
        )


def named_points(points: Floats | None, dimension: int) -> dict[str, Floats]:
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


def _finite(name: str, result: Floats) -> Floats:
    require(np.isfinite(result).all(), f"{name} gave a number that is not finite")
    return result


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
    ends = np.array([objective.gradients(x + t * direction)[client] for t in (step, -step)])
    ahead, behind = _finite("gradients", ends)
    noise = 1e3 * np.finfo(float).eps * (np.abs(ahead) + np.abs(behind)) @ np.abs(direction)
    return (ahead - behind) @ direction / (2 * step), noise / (2 * step)
