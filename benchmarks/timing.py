"""Comparing contenders on a noisy machine: they take turns, and each turn has its own baseline."""

import compileall
import os
import subprocess
import sys
import time
from collections.abc import Callable, Mapping, Sequence
from functools import cache
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory
from typing import NamedTuple

import detvr_mpi
from detvr_mpi.datasets.catalogue import locate
from detvr_mpi.errors import InputError


def compare(contenders: Mapping[str, Callable[[], float]], repeats: int, unit: str) -> None:
    """Print a Markdown table of what each contender measures. The first is the baseline."""
    turns = [[measure() for measure in contenders.values()] for _ in range(repeats)]
    print(f"| | {unit}: median (range) | ratio to the first row |\n|---|---|---|")
    for place, name in enumerate(contenders):
        values = [turn[place] for turn in turns]
        ratio = median(turn[place] / turn[0] for turn in turns)
        spread = f"{_figure(min(values))} to {_figure(max(values))}"
        print(f"| {name} | {_figure(median(values))} ({spread}) | {ratio:.2f} |")
    print(flush=True)


def _figure(value: float) -> str:
    return f"{float(f'{value:.3g}'):,g}"


def find_data(name: str) -> Path:
    """The file that `--data NAME` would read."""
    try:
        return locate(name, print).resolve()
    except InputError as error:
        sys.exit(str(error))


@cache
def _compile_bytecode() -> None:
    """Do for a checkout what pip does on installing, so that no rank compiles the source."""
    compileall.compile_dir(Path(detvr_mpi.__file__).parent, quiet=2)


def wall_seconds(command: Sequence[str], **variables: str) -> float:
    """How long a command takes from start to exit, in an empty folder."""
    _compile_bytecode()
    with TemporaryDirectory() as folder:
        began = time.perf_counter()
        subprocess.run(
            command, cwd=folder, env=os.environ | variables, stdout=subprocess.DEVNULL, check=True
        )
        return time.perf_counter() - began


class Round(NamedTuple):
    """A mean round. The bytes are those of one client."""

    seconds: float
    bytes_down: float
    bytes_up: float


def logged_round(command: Sequence[str]) -> Round:
    """Run a job of one run, and read its rounds after the first gradient from its log."""
    import h5py  # Some benchmarks weigh the memory of ranks that import this module.

    with TemporaryDirectory() as folder:
        log = Path(folder, "log.h5")
        wall_seconds([*command, "--out", str(log)])
        with h5py.File(log) as file:
            (run,) = file["runs"].values()
            rounds, clients = run["round"][-1], run.attrs["clients"]
            seconds, down, up = ((run[name][-1] - run[name][0]) / rounds for name in Round._fields)
    return Round(seconds, down / clients, up / clients)
