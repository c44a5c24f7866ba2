"""What a job is asked to do. Each field is the flag of the same name; None means "work it out"."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from detvr_mpi.errors import InputError


def _require(holds: bool, flag: str, value: object, needed: str) -> None:
    if not holds:
        raise InputError(f"{flag} is {value}, but it must be {needed}")


def _at_least(lowest: int, flag: str, value: float | None) -> None:
    if value is not None:
        _require(lowest <= value, flag, value, f"at least {lowest}")
        _require(value < math.inf, flag, value, "finite")


def _positive(flag: str, value: float) -> None:
    _require(0 < value < math.inf, flag, value, "finite and above 0")


def _one_of(names: tuple[str, str], flag: str, value: str | None) -> None:
    _require(value is None or value in names, flag, repr(value), " or ".join(names))


def _in_unit_interval(flag: str, value: float | None) -> None:
    _require(value is None or 0 < value <= 1, flag, value, "above 0 and at most 1")


@dataclass(frozen=True)
class ProblemSettings:
    """Where the rows are, how they are dealt, and the objective on them."""

    data: str | None = None
    shards: str | None = None
    clients: int | None = None
    split: str | None = None
    split_seed: int = 0
    features: int | None = None
    positive_label: float | None = None
    index_base: int | None = None
    lam: float = 0.01
    loss: str = "logistic"
    regulariser: str = "nonconvex"
    objective: str | None = None
    intercept: bool = False
    weighting: str = "clients"
    test: str | None = None

    def __post_init__(self) -> None:
        if self.shards is not None and self.data is not None:
            raise InputError("give --data (one file to deal out) or --shards, not both")
        if self.shards is not None and self.split is not None:
            raise InputError("--split deals out a --data file; with --shards, a file is a client")
        built_in = ProblemSettings.loss, ProblemSettings.regulariser
        if self.objective is not None and (self.loss, self.regulariser) != built_in:
            raise InputError("--objective is the whole of f, so leave out --loss and --regulariser")
        _at_least(1, "--clients", self.clients)
        _at_least(1, "--features", self.features)
        _at_least(0, "--lam", self.lam)
        _require(0 <= self.split_seed < 2**32, "--split-seed", self.split_seed, "0 to 2^32 - 1")
        _require(self.index_base in (None, 0, 1), "--index-base", self.index_base, "0 or 1")
        _one_of(("clients", "rows"), "--weighting", self.weighting)


@dataclass(frozen=True)
class RunSettings:
    """One run of one method on a problem."""

    method: str = "det-marina"
    shape: str | None = None
    rule: str = "tight"
    certificate: str | None = None
    stepsize_scale: float = 1.0
    p: float | None = None
    momentum: float | None = None
    eps_sq: float = 0.01
    horizon: int | None = None
    compressor: str = "rand-tau"
    tau: int | None = None
    whiten: bool = False
    indices: str = "sent"
    values: str | None = None
    downlink: str = "full"
    rounds: int = 10_000
    tol: float = 1e-8
    stop: str = "model"
    log_every: int | None = None
    seed: int = 0
    x0: str | None = None

    def __post_init__(self) -> None:
        _one_of(("exact", "scalar"), "--certificate", self.certificate)
        _positive("--stepsize-scale", self.stepsize_scale)
        _in_unit_interval("--p", self.p)
        _in_unit_interval("--momentum", self.momentum)
        _positive("--eps-sq", self.eps_sq)
        _at_least(1, "--horizon", self.horizon)
        _at_least(1, "--tau", self.tau)
        _one_of(("full", "changes"), "--downlink", self.downlink)
        _at_least(0, "--rounds", self.rounds)
        _at_least(0, "--tol", self.tol)
        _one_of(("model", "gradient"), "--stop", self.stop)
        _at_least(0, "--log-every", self.log_every)
        _require(0 <= self.seed < 2**64, "--seed", self.seed, "0 to 2^64 - 1")


#: The settings that apply to every method. A method names the others that it uses.
COMMON_SETTINGS = ("method", "rounds", "tol", "stop", "log_every", "seed", "x0")


@dataclass(frozen=True)
class Study:
    """Runs that share one load, one set-up and one log."""

    problem: ProblemSettings
    runs: tuple[RunSettings, ...]


def flag_of(setting: str) -> str:
    return "--" + setting.replace("_", "-")


def listed(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list | tuple | range | np.ndarray) else [value]
