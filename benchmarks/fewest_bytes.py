"""The bytes that `adaptive` and `lbfgs` move to converge.

Bytes are the ledger's, for one client. A method's messages are its set-up and rounds, up and down.
A job adds the monitor's: a quiet one has `--log-every 0 --checkpoint-every inf`, and a default one
has neither flag. Each is compared with the messages alone of `lbfgs`, which hold all that it needs
to log. `adaptive` runs with several seeds, and a row has their mean bytes and steps, and their
highest final objective. Means over the rows are geometric.

suite: five LibSVM sets at three values of λ, on 20 clients with a contiguous split. The exit status
is 1 if `adaptive` misses a target there.
others: other files, splits, losses and numbers of clients, and dense ill-conditioned sets.
"""

import argparse
import math
import os
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from statistics import fmean, geometric_mean
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from detvr_mpi import compare
from detvr_mpi._utils.arrays import Floats

Settings = dict[str, Any]

CASES: dict[str, list[tuple[str, Settings]]] = {
    "suite": [
        (name, {"lam": lam})
        for name in ("a9a", "w8a", "mushrooms", "phishing", "splice")
        for lam in (0.3, 0.01, 0.001)
    ],
    "others": [
        ("german.numer", {"lam": 0.001}),
        ("breast-cancer", {"lam": 0.01}),
        ("reuters_small_train", {"lam": 0.001}),
        ("reuters_small_train", {"lam": 1e-5, "regulariser": "l2"}),
        ("news20.multiclass.bz2", {"lam": 0.001, "regulariser": "l2", "positive_label": 1}),
        ("a1a.t", {"lam": 0.003, "split": "label"}),
        ("w8a", {"lam": 1e-4, "regulariser": "l2", "split": "dirichlet:0.3", "intercept": True}),
        ("a1a", {"lam": 0.01, "clients": 2}),
        ("a9a", {"lam": 0.03, "clients": 300}),
        ("a3a", {"lam": 0.001, "regulariser": "l2", "loss": "squared-hinge"}),
        ("phishing", {"lam": 1e-4, "regulariser": "l2", "loss": "least-squares"}),
        ("dense:1e2", {"lam": 0.001}),
        ("dense:1e4", {"lam": 1e-4, "regulariser": "l2"}),
        ("dense:1e6", {"lam": 1e-6, "regulariser": "l2"}),
    ],
}
HEADS = (
    "data | settings | lbfgs: evaluations | messages | objective | adaptive: steps | messages "
    "| objective | quiet job | default job"
)
QUIET: Settings = {"log_every": 0, "checkpoint_every": math.inf}
# Of the checkpoints, only the last is counted, so that the machine's speed plays no part.
DEFAULT: Settings = {"log_every": None, "checkpoint_every": 1e9}


@dataclass(frozen=True)
class Cost:
    has_converged: bool
    steps: float
    messages: float
    job: float
    objective: float


@dataclass(frozen=True)
class Row:
    lbfgs: Cost
    float32: Cost
    adaptive: Cost
    quiet: Cost

    @property
    def saving(self) -> float:
        return self.lbfgs.messages / self.adaptive.messages

    def __str__(self) -> str:
        base, own = self.lbfgs, self.adaptive
        failed = [name for name, each in vars(self).items() if not each.has_converged]
        return (
            f"{base.steps + 1:,.0f} | {base.messages:,.0f} | {base.objective:.4f} | "
            f"{own.steps:.0f} | {own.messages:,.0f} | {own.objective:.4f} | "
            f"{self.quiet.job:,.0f} | {own.job:,.0f}"
            + "".join(f" ({name} unconverged)" for name in failed)
        )


def dense(condition: float, rows: int = 4000, features: int = 100) -> tuple[Floats, Floats]:
    """Gaussian rows whose covariance has this condition number, along random axes."""
    random = np.random.default_rng(0)
    axes = np.linalg.qr(random.normal(size=(features, features)))[0]
    scales = np.geomspace(3, 3 / np.sqrt(condition), features)
    matrix = random.normal(size=(rows, features)) * scales @ axes
    scores = matrix @ random.normal(size=features) / 3
    return matrix, np.where(scores > random.logistic(size=rows), 1.0, -1.0)


def cost(data: tuple[Any, ...], settings: Settings) -> Cost:
    """That of the runs which differ in their seeds alone."""
    with TemporaryDirectory() as folder:
        usual: Settings = {"clients": 20, "split": "contiguous", "rounds": 5000, **DEFAULT}
        runs = compare(*data, out=Path(folder, "log.h5"), **usual | settings)
    return Cost(
        all(run.status == "converged" for run in runs),
        fmean(run.history.round[-1] for run in runs),
        fmean(run.ledger.per_client for run in runs),
        fmean((run.ledger.total + run.ledger.monitor) / run.ledger.clients for run in runs),
        max(run.history.objective[-1] for run in runs),
    )


def measure(folder: Path, name: str, settings: Settings, seeds: int) -> Row:
    kind, _, condition = name.partition(":")
    data = dense(float(condition)) if kind == "dense" else (folder / name,)
    lbfgs = settings | {"method": "lbfgs", "log_every": 1}
    adaptive = settings | {"method": "adaptive", "seed": range(seeds)}
    contenders = lbfgs, lbfgs | {"values": "float32"}, adaptive, adaptive | QUIET
    return Row(*(cost(data, each) for each in contenders))


def savings(rows: list[Row]) -> Iterator[str]:
    """The lines of a table of how many times fewer bytes `adaptive` moves than `lbfgs`."""
    yield "| what is counted | times fewer | in the worst case | than float32 | in the worst case |"
    yield "|---|--:|--:|--:|--:|"
    for name, sizes in {
        "the method's messages": [row.adaptive.messages for row in rows],
        "a quiet job": [row.quiet.job for row in rows],
        "a default job": [row.adaptive.job for row in rows],
    }.items():
        ratios = np.array([(row.lbfgs.messages, row.float32.messages) for row in rows]).T / sizes
        cells = (f"{geometric_mean(each):.1f} | {min(each):.1f}" for each in ratios)
        yield f"| {name} | {' | '.join(cells)} |"


def verdicts(rows: list[Row]) -> Iterator[tuple[str, bool]]:
    """Each figure of the whole table, and whether it meets its target."""
    converged = sum(row.adaptive.has_converged and row.quiet.has_converged for row in rows)
    yield f"converged with every seed in {converged} of {len(rows)} cases", converged == len(rows)
    mean, least = geometric_mean(row.saving for row in rows), min(row.saving for row in rows)
    yield f"{mean:.1f} times fewer bytes in its messages (target 10)", mean >= 10
    yield f"at least {least:.1f} times fewer in each case (target 4)", least >= 4
    steps = geometric_mean(row.adaptive.steps / (row.lbfgs.steps + 1) for row in rows)
    yield f"{steps:.2f} steps for each evaluation of lbfgs (target 1.5)", steps <= 1.5
    excess = max(row.adaptive.objective - row.lbfgs.objective for row in rows)
    yield f"an objective at most {excess:.4f} above that of lbfgs (target 0.03)", excess <= 0.03


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("cases", nargs="?", choices=list(CASES), default="suite")
    parser.add_argument("--data", type=Path, help="the files' folder; default: DETVR_DATA")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--stop", choices=["model", "gradient"], default="model")
    options = parser.parse_args()
    folder, cases = options.data or Path(os.environ.get("DETVR_DATA", "")), CASES[options.cases]
    missing = {name for name, _ in cases if ":" not in name and not (folder / name).is_file()}
    if missing:
        parser.error(f"{folder} lacks {', '.join(sorted(missing))}; give --data or set DETVR_DATA")
    if options.seeds < 1:
        parser.error("--seeds must be at least 1")

    print(f"| {HEADS} |\n|---|---|{'--:|' * 8}")
    rows = []
    for name, settings in cases:
        rows.append(measure(folder, name, settings | {"stop": options.stop}, options.seeds))
        words = ", ".join(f"{setting} {value}" for setting, value in settings.items())
        print(f"| {name} | {words} | {rows[-1]} |", flush=True)
    print("", *savings(rows), "", sep="\n")
    for words, is_met in verdicts(rows):
        print(words if is_met else f"{words}: MISSED")
    if options.cases == "suite" and not all(is_met for _, is_met in verdicts(rows)):
        sys.exit(1)


if __name__ == "__main__":
    main()
