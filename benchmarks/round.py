"""A round in one process, against a plain loop over clients and against SciPy's two products.

A round is all that the engine does between one and the next: both halves of the method, encoding,
counting bytes, and the test for stopping. Times are the process's CPU time.
"""

import argparse
import time
from functools import partial
from pathlib import Path

import numpy as np
from scipy.sparse import csr_array
from scipy.special import expit

from benchmarks.inside import LAM, penalty_gradient, run_here, signed_rows
from benchmarks.timing import compare, find_data
from detvr_mpi._utils.arrays import Floats
from detvr_mpi.logs.record import Point
from detvr_mpi.server.observer import Observer

WARM_UP = 5


class Stopwatch(Observer):
    def __init__(self, rounds: int) -> None:
        self._marks = WARM_UP, WARM_UP + rounds
        self.times: list[float] = []

    def passed(self, round_number: int, point: Point | None) -> None:
        if round_number in self._marks:
            self.times.append(time.process_time())


def engine(path: Path, rounds: int, **settings: object) -> float:
    """Microseconds a round. The last round, which is evaluated for the log, is left out."""
    stopwatch = Stopwatch(rounds)
    run_here(stopwatch, data=str(path), rounds=WARM_UP + rounds + 1, tol=0, **settings)
    began, ended = stopwatch.times
    return 1e6 * (ended - began) / rounds


def plain_dasha(rows: csr_array, rounds: int, clients: int, tau: int) -> float:
    """Microseconds a round. It has its transposes ready, and encodes and counts nothing."""
    count, d = rows.shape
    shards = [rows[part] for part in np.array_split(np.arange(count), clients)]
    pairs = [(shard, -shard.T.tocsr() / shard.shape[0]) for shard in shards]
    stepsize = np.linalg.inv((rows.T @ rows).toarray() / (4 * count) + 2 * LAM * np.eye(d)) / 10
    momentum, random = 1 / (2 * d / tau - 1), np.random.default_rng(0)

    x: Floats = np.zeros(d)
    gradients = [back @ expit(-(shard @ x)) for shard, back in pairs]
    estimates = [each.copy() for each in gradients]
    estimate = np.mean(estimates, axis=0)
    began = time.process_time()
    for _ in range(rounds):
        x = x - stepsize @ estimate
        pull, total = penalty_gradient(x), np.zeros(d)
        for client, (shard, back) in enumerate(pairs):
            previous, own = gradients[client], estimates[client]
            gradients[client] = gradient = back @ expit(-(shard @ x)) + pull
            correction = gradient - previous - momentum * (own - previous)
            kept = random.permutation(d)[:tau]
            message = d / tau * correction[kept]
            own[kept] += message
            total[kept] += message
        estimate += total / clients
    return 1e6 * (time.process_time() - began) / rounds


def two_products(rows: csr_array, rounds: int) -> float:
    """Microseconds for both."""
    transposed, x, z = rows.T, np.ones(rows.shape[1]), np.ones(rows.shape[0])
    began = time.process_time()
    for _ in range(rounds):
        rows @ x, transposed @ z
    return 1e6 * (time.process_time() - began) / rounds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=9)
    parser.add_argument("--only", choices=["loop", "products"])
    options = parser.parse_args()
    if options.only != "products":
        path, case = find_data("a1a"), {"clients": 150, "tau": 60}
        contenders = {
            "a1a, 150 clients, τ = 60: det-dasha": partial(
                engine, path, 1000, method="det-dasha", **case
            ),
            "a plain loop over clients": partial(plain_dasha, signed_rows(path), 30, **case),
        }
        compare(contenders, options.repeats, "µs a round")
    if options.only != "loop":
        path, case = find_data("a9a"), {"clients": 20, "tau": 6}
        contenders = {"a9a: `A @ x` and `A.T @ z`": partial(two_products, signed_rows(path), 200)}
        for method in ("det-marina", "det-dasha"):
            name = f"20 clients, τ = 6: {method}"
            contenders[name] = partial(engine, path, 200, method=method, **case)
        compare(contenders, options.repeats, "µs a round")


if __name__ == "__main__":
    main()
