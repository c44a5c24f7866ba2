"""A user's program with scikit-learn's tools. Each rank writes what it found to rank<RANK>.json."""

import copy
import json
import multiprocessing
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
from joblib import parallel_config
from mpi4py import MPI
from sklearn.base import clone
from sklearn.model_selection import cross_val_score

from detvr_mpi import fit
from detvr_mpi.sklearn import DetVRClassifier
from detvr_mpi.transport.mpi.launcher import Launch

random = np.random.default_rng(0)
X = random.normal(size=(60, 3))
y = X[:, 0] > random.logistic(size=60)
comm = MPI.COMM_WORLD.Dup()
classifier = DetVRClassifier(clients=2, options={"comm": comm})
found = {"rank": Launch.detect().rank}

twins = [make(classifier) for make in (clone, copy.copy, copy.deepcopy)]
found["share the communicator"] = [twin.options["comm"] is comm for twin in twins]
found["weights"] = classifier.fit(X, y).coef_[0].tolist()

settings = {"lam": 0.01, "regulariser": "l2", "intercept": True, "weighting": "rows"}
with multiprocessing.get_context("fork").Pool(1) as pool:
    result = pool.apply(fit, (X, y), {"method": "adaptive", "clients": 2, **settings})
found["pool"] = result.model.weights.tolist()

# Rank by rank, which only a fit that is made alone can survive.
for rank in range(comm.size):
    if rank == comm.rank:
        found["refitted"] = pickle.loads(pickle.dumps(classifier)).fit(X, y).coef_[0].tolist()
    comm.Barrier()

for name, backend, n_jobs in [
    ("together", "loky", 1),
    ("threads", "threading", 2),
    ("processes", "loky", 2),
]:
    with parallel_config(backend):
        scores = cross_val_score(classifier, X, y, cv=2, n_jobs=n_jobs, scoring="neg_log_loss")
    found[name] = scores.tolist()

child = "from detvr_mpi.transport.mpi.launcher import Launch; print(Launch.detect())"
found["child"] = subprocess.check_output([sys.executable, "-c", child], text=True)
Path(f"rank{comm.rank}.json").write_text(json.dumps(found))
