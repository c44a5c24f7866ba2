"""A user's program on five ranks. Each rank writes what every call gave it to rank<RANK>.json."""

import json
import sys
from pathlib import Path

from mpi4py import MPI

sys.path.insert(0, str(Path(__file__).parents[3]))

import detvr_mpi
from tests.support.problems import generate

world, problem, outcomes = MPI.COMM_WORLD, generate(), {}
parts = list(zip(problem.matrices, problem.labels, strict=True))
own = parts[world.rank - 1 : world.rank] if world.rank else []


def attempt(name, *arguments, **settings):
    try:
        result = detvr_mpi.fit(*arguments, **{"rounds": 15, **settings})
        outcomes[name] = [result.model.weights.tolist(), result.ledger.total, result.status]
    except Exception as error:
        outcomes[name] = [type(error).__name__, str(error)]


attempt("local", local_rows=own)
attempt("server's rows", local_rows=parts[:1])
attempt("bad setting", local_rows=own, tau=99)
attempt("stopped", local_rows=own, callback=lambda progress: progress.round == 4)
attempt("failing callback", local_rows=own, callback=lambda progress: 1 / 0)
attempt("dealt", *(parts[1] if world.rank == 0 else ()), clients=6)

# Ranks 0, 2 and 4 make one job, and ranks 1 and 3 another, while a message of the user's waits.
half = world.Split(world.rank % 2)
letter = half.isend("mine", 1) if half.rank == 0 else None
attempt("half", *parts[1], comm=half, clients=6, seed=world.rank % 2)
if half.rank == 0:
    letter.wait()
elif half.rank == 1:
    outcomes["letter"] = half.recv()
outcomes["has h5py"] = "h5py" in sys.modules
attempt("alone", *parts[1], comm=MPI.COMM_SELF, clients=6)
Path(f"rank{world.rank}.json").write_text(json.dumps(outcomes))
