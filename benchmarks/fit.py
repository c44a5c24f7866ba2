"""Fitting one set in one process, against SciPy's L-BFGS-B on the pooled rows.

All minimise the same function from zero, and stop when ‖∇f‖² has fallen by the default tolerance.
The clock starts once the rows are in memory. Times are the process's CPU time.
"""

import argparse
import time
from functools import partial
from pathlib import Path

import numpy as np
from scipy.optimize import minimize
from scipy.sparse import csr_array
from scipy.special import expit

from benchmarks.inside import LAM, penalty_gradient, run_here, signed_rows
from benchmarks.timing import compare, find_data
from detvr_mpi._utils.arrays import Floats
from detvr_mpi.logs.record import Point, Status
from detvr_mpi.server.loading import Problem
from detvr_mpi.server.observer import Observer
from detvr_mpi.settings import RunSettings


class Stopwatch(Observer):
    """From the end of loading to the end of the last round."""

    def loaded(self, problem: Problem, placement: str) -> None:
        self.began = time.process_time()

    def passed(self, round_number: int, point: Point | None) -> None:
        self.ended = time.process_time()


class Fits:
    """Each method gives its milliseconds, and notes in `ends` where it got to."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._rows: csr_array = signed_rows(path)
        self.ends: dict[str, str] = {}

    def engine(self, method: str) -> float:
        stopwatch = Stopwatch()
        run = run_here(stopwatch, data=str(self._path), method=method, weighting="rows")
        assert run.status is Status.CONVERGED, run.status
        self.ends[method] = f"{run.history[-1].round} rounds, f = {run.history[-1].objective:.8f}"
        return 1000 * (stopwatch.ended - stopwatch.began)

    def scipy(self) -> float:
        rows, transposed = self._rows, self._rows.T
        norms_sq = []

        def function(x: Floats) -> tuple[float, Floats]:
            margins = rows @ x
            losses = np.maximum(-margins, 0) + np.log1p(np.exp(-np.abs(margins)))
            gradient = penalty_gradient(x) - transposed @ expit(-margins) / len(margins)
            norms_sq.append(gradient @ gradient)
            return losses.mean() + LAM * np.sum(x**2 / (1 + x**2)), gradient

        def stop_if_converged(_: Floats) -> None:
            if norms_sq[-1] <= RunSettings.tol * norms_sq[0]:
                raise StopIteration

        began = time.process_time()
        result = minimize(
            function,
            np.zeros(rows.shape[1]),
            jac=True,
            method="L-BFGS-B",
            callback=stop_if_converged,
            options={"ftol": 0, "gtol": 0},
        )
        seconds = time.process_time() - began
        assert norms_sq[-1] <= RunSettings.tol * norms_sq[0], result.message
        self.ends["SciPy"] = f"{len(norms_sq)} gradients, f = {result.fun:.8f}"
        return 1000 * seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", default="a9a")
    parser.add_argument("--methods", nargs="+", default=["lbfgs", "adaptive"])
    parser.add_argument("--repeats", type=int, default=7)
    options = parser.parse_args()
    fits = Fits(find_data(options.data))
    contenders = {"SciPy's L-BFGS-B": fits.scipy} | {
        f"{method}, 20 clients": partial(fits.engine, method) for method in options.methods
    }
    compare(contenders, options.repeats, "ms")
    for name, end in fits.ends.items():
        print(f"{name}: {end}")


if __name__ == "__main__":
    main()
