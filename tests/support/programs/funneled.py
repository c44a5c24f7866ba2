"""Jobs with no heartbeat on one rank: funneled.py RANK SHARDS. That rank is slow in the first.

Rank 0 prints how each job ended.
"""

import sys
import time

import mpi4py

from detvr_mpi.transport.mpi.launcher import Launch

is_funneled = Launch.detect().rank == int(sys.argv[1])
mpi4py.rc.thread_level = "funneled" if is_funneled else "multiple"

from mpi4py import MPI  # noqa: E402

import detvr_mpi  # noqa: E402
from detvr_mpi.cli.main import main  # noqa: E402
from detvr_mpi.linalg.matrix import Matrix  # noqa: E402
from detvr_mpi.transport.mpi import links  # noqa: E402

product = Matrix.__matmul__


def slow_product(*arguments):
    Matrix.__matmul__ = product
    time.sleep(2)
    return product(*arguments)


links._GRACE_OF_RANK_1 = 0.1
if is_funneled:
    Matrix.__matmul__ = slow_product
job = {"shards": sys.argv[2], "rounds": 3}
endings = [
    detvr_mpi.fit(**job, timeout=1).status,
    detvr_mpi.fit(**job, comm=MPI.COMM_WORLD).status,
    detvr_mpi.fit(**job, timeout=float("inf")).status,
    main(["run", "--shards", sys.argv[2], "--rounds=3", "--quiet"]),
    Matrix.__matmul__ is product,
]
if MPI.COMM_WORLD.rank == 0:
    print(*endings)
