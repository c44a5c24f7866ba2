"""Writes the logs, pickles and expected values of this folder. Only release 0.1.0 may run it:

    git worktree add ../release 59298cb
    cd tests/logs/release-0.1.0 && PYTHONPATH=../../../../release python make.py

The logs hold checksums of the other .py files here, so those must never be edited.
"""

import json
import pickle
import shutil
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from huber import Huber

from detvr_mpi import fit
from detvr_mpi.sklearn import DetVRClassifier

STOP = 4
PLAIN = {"data": "rows.svm", "clients": 3}
FIXED = PLAIN | {"rounds": 30, "tol": 0, "tau": 2, "seed": 5}
CONVEX = {"clients": 3, "regulariser": "l2", "weighting": "rows", "lam": 0.001}
PAPER = ("det-marina", "det-dasha", "det-cgd2-vr", "det-cgd", "marina", "dasha", "dcgd", "gd")
LEAN = {"downlink": "changes", "whiten": True, "indices": "seeded", "values": "bits:6"}
# Runs that go on to the same iterates.
EXACT = {name: FIXED | {"method": name} for name in PAPER} | {
    "lean": FIXED | LEAN | {"method": "det-dasha", "intercept": True},
    "own-method": FIXED | {"method": "ef21.py:EF21", "objective": "huber.py:Huber"},
    "own-compressor": FIXED | {"compressor": "signs.py:Signs"},
    "own-callable": FIXED | {"method": "ball.py:Halving"},
}
OTHERS = {
    "own-instance": FIXED | {"objective": Huber(0.5)},
    "own-momentum": FIXED | {"method": "ball.py:Ball"},
}
for method in ("adaptive", "lbfgs"):
    OTHERS[method] = CONVEX | {"method": method, "data": "rows.svm"}
    OTHERS[f"{method}-raw"] = CONVEX | {"method": method, "data": "raw.svm", "intercept": True}


def write_rows(name, matrix, labels):
    lines = (
        f"{label:+d} " + " ".join(f"{j}:{entry:g}" for j, entry in enumerate(row, 1)) + "\n"
        for row, label in zip(matrix, labels, strict=True)
    )
    Path(name).write_text("".join(lines))


def facts(result, rows):
    series = ("round", "objective", "bytes_up", "bytes_down")
    return {name: getattr(result.history, name).tolist() for name in series} | {
        "status": result.status,
        "weights": result.model.weights.tolist(),
        "intercept": result.model.intercept,
        "scores": result.model.scores(rows)[:8].tolist(),
        "labels": result.model.predict(rows)[:8].tolist(),
    }


def write_false_ending():
    """Ten points on a line of slope 2, at which the release says `converged` far too soon."""
    years = np.arange(2011, 2021)
    write_rows("years.svm", years[:, None], 2 * years - 3972)
    settings = {"clients": 2, "loss": "least-squares", "lam": 0, "intercept": True}
    fit("years.svm", method="lbfgs", **settings, out="false-ending.h5", overwrite=True)


def main():
    write_false_ending()
    random = np.random.RandomState(0)
    matrix = random.normal(size=(60, 5)).round(2)
    labels = np.where(matrix @ [1, -1, 0.5, 0, 2] > random.logistic(size=60), 1, -1)
    write_rows("rows.svm", matrix, labels)
    write_rows("raw.svm", matrix * [12, 1, 0.5, 3, 8] + [45, 3, 1, -10, 70], labels)

    logs = {}
    for name, settings in (EXACT | OTHERS).items():
        out = f"{name}.h5"
        stopped = fit(**settings, out=out, overwrite=True, callback=lambda at: at.round == STOP)
        logs[name] = {"stored": facts(stopped, settings["data"])}
        if name in EXACT or name == "own-instance":
            with TemporaryDirectory() as folder:
                resumed = fit(**settings, resume=shutil.copy(out, folder))
            logs[name]["end"] = facts(resumed, settings["data"])
        if name in EXACT:
            logs[name]["settings"] = settings
    finished = fit(**PLAIN, lam=0.3, tau=3, test="rows.svm", out="finished.h5", overwrite=True)
    logs["finished"] = {"stored": facts(finished, "rows.svm")}
    Path("result.pickle").write_bytes(pickle.dumps(finished))

    classes = np.array(["ash", "elm", "oak"])[(labels > 0) * (1 + (matrix[:, 3] > 0))]
    classifier = DetVRClassifier(clients=3).fit(matrix, classes)
    Path("classifier.pickle").write_bytes(pickle.dumps(classifier))
    predictions = {
        "rows": matrix[:8].tolist(),
        "classes": classifier.predict(matrix[:8]).tolist(),
        "probabilities": classifier.predict_proba(matrix[:8]).tolist(),
    }
    entries = (logs | {"classifier": predictions}).items()
    lines = (f"{json.dumps(name)}: {json.dumps(entry)}" for name, entry in entries)
    Path("expected.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    main()
