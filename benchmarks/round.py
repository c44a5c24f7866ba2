"""A round of det-MARINA in one process, against the loop over clients that one would first write.

The loop encodes and counts nothing. Both sides use the bundled rows, the default τ and p, and a
full stepsize matrix.
"""

import argparse
import sys
import time
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import h5py
import numpy as np
from scipy.sparse import csr_array
from scipy.special import expit

from benchmarks.timing import compare, wall_seconds
from detvr_mpi.arrays import Floats
from detvr_mpi.datasets import BUNDLED
from detvr_mpi.datasets.libsvm import read_batches
from detvr_mpi.datasets.rows import Rows

ROUNDS = 300
LAM = 0.01


def plain_loop(rows: Rows, clients: int) -> float:
    """Milliseconds a round."""
    signed = csr_array(
        (rows.entries * np.repeat(rows.labels, rows.lengths), rows.columns - 1, rows.starts)
    )
    count, d = signed.shape
    shards = [signed[part] for part in np.array_split(np.arange(count), clients)]
    pairs = [(shard, shard.T.tocsr()) for shard in shards]
    tau, random = max(1, d // clients), np.random.default_rng(0)
    smoothness = (signed.T @ signed).toarray() / (4 * count) + 2 * LAM * np.eye(d)
    stepsize = np.linalg.inv(smoothness) / 100

    def gradients(x: Floats) -> list[Floats]:
        penalty = 2 * LAM * x / (1 + x**2) ** 2
        return [penalty - back @ expit(-(shard @ x)) / shard.shape[0] for shard, back in pairs]

    x = np.zeros(d)
    current = gradients(x)
    estimate = np.mean(current, axis=0)
    began = time.perf_counter()
    for _ in range(ROUNDS):
        x = x - stepsize @ estimate
        previous, current = current, gradients(x)
        if random.random() < tau / d:
            estimate = np.mean(current, axis=0)
            continue
        for new, old in zip(current, previous, strict=True):
            kept = random.choice(d, tau, replace=False)
            estimate[kept] += d / tau * (new[kept] - old[kept]) / clients
    return 1000 * (time.perf_counter() - began) / ROUNDS


def detvr(kernel: str, clients: int) -> float:
    """Milliseconds a round, by the log's own clock."""
    with TemporaryDirectory() as folder:
        log = Path(folder, "log.h5")
        flags = f"--clients {clients} --rounds {ROUNDS} --lam {LAM} --tol 0 --log-every 0".split()
        command = [sys.executable, "-m", "detvr_mpi.run", *flags, "--out", str(log)]
        wall_seconds(command, DETVR_KERNEL=kernel)
        with h5py.File(log) as file:
            (run,) = file["runs"].values()
            return 1000 * (run["seconds"][-1] - run["seconds"][0]) / ROUNDS


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--clients", type=int, default=20)
    parser.add_argument("--repeats", type=int, default=5)
    flags = parser.parse_args()
    rows = Rows.join([batch.rows for batch in read_batches(BUNDLED)])
    contenders = {
        "a SciPy loop over clients": partial(plain_loop, rows, flags.clients),
        "the NumPy kernel": partial(detvr, "numpy", flags.clients),
        "the compiled kernel": partial(detvr, "compiled", flags.clients),
    }
    compare(contenders, flags.repeats, "ms a round")


if __name__ == "__main__":
    main()
