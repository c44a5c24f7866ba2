"""SciPy's L-BFGS-B, one evaluation at a time.

`scipy.optimize.minimize` owns its loop and hides its state, so it can be neither stepped nor saved.
This drives the routine beneath it in the same way. That routine is private to SciPy, so it is first
tried against `minimize`.
"""

from functools import cache

import numpy as np

from detvr_mpi._utils.arrays import Arrays, Floats
from detvr_mpi.errors import InputError

# The defaults of scipy.optimize.minimize.
_PAIRS = 10
_LINE_SEARCH_LIMIT = 20

# The requests of SciPy's routine after which it can go on.
_NEW_ITERATE = 1
_EVALUATE = 3

_KNOWN_TO_WORK = "scipy>=1.15,<1.18"


class Search:
    """A search from zero. All its state is in `arrays`, and `point` is what it asks about."""

    def __init__(self, arrays: Arrays) -> None:
        self.arrays = arrays

    @staticmethod
    def of(dimension: int) -> "Search":
        from scipy.linalg import lapack

        integer = np.int64 if getattr(lapack, "HAS_ILP64", False) else np.int32
        integers = {"iwa": 3 * dimension, "task": 2, "lsave": 4, "isave": 44, "ln_task": 2}
        work = (2 * _PAIRS + 5) * dimension + 11 * _PAIRS**2 + 8 * _PAIRS
        floats = {"point": dimension, "wa": work, "dsave": 29}
        search = Search(
            {name: np.zeros(size, integer) for name, size in integers.items()}
            | {name: np.zeros(size) for name, size in floats.items()}
        )
        search.advance(0.0, np.zeros(dimension))  # Its first request is for zero itself.
        return search

    @property
    def point(self) -> Floats:
        return self.arrays["point"]

    def advance(self, value: float, gradient: Floats) -> bool:
        """Take f and ∇f at the point, and move it to the next. False if there is none."""
        from scipy.optimize._lbfgsb import setulb

        arrays = self.arrays
        point, task = arrays["point"], arrays["task"]
        no_bounds = np.zeros_like(point), np.zeros_like(point), np.zeros(len(point), task.dtype)
        no_tolerances = 0.0, 0.0
        work = [arrays[name] for name in ("wa", "iwa", "task", "lsave", "isave", "dsave")]
        line_search = _LINE_SEARCH_LIMIT, arrays["ln_task"]
        known = np.array(value), gradient.copy()
        while True:
            setulb(_PAIRS, point, *no_bounds, *known, *no_tolerances, *work, *line_search)
            if task[0] != _NEW_ITERATE:
                return bool(task[0] == _EVALUATE)


@cache
def check_scipy() -> None:
    """Refuse a SciPy in which `Search` does not ask about the points that `minimize` does."""
    import scipy
    from scipy.optimize import minimize, rosen, rosen_der

    expected: list[Floats] = []

    def evaluate(x: Floats) -> tuple[float, Floats]:
        expected.append(x.copy())
        return rosen(x), rosen_der(x)

    try:
        minimize(evaluate, np.zeros(2), jac=True, method="L-BFGS-B", options={"maxiter": 3})
        search = Search.of(2)
        for point in expected:
            if not np.allclose(search.point, point):
                raise ValueError("it takes other steps than scipy.optimize.minimize")
            search.advance(rosen(point), rosen_der(point))
    except Exception as error:
        raise InputError(
            f"lbfgs cannot drive the L-BFGS-B of SciPy {scipy.__version__} ({error}); install "
            f"'{_KNOWN_TO_WORK}', or use --method adaptive"
        ) from None
