"""Comparing contenders on a noisy machine: they take turns, and each turn has its own baseline."""

import os
import subprocess
import time
from collections.abc import Callable, Mapping, Sequence
from statistics import median
from tempfile import TemporaryDirectory


def compare(contenders: Mapping[str, Callable[[], float]], repeats: int, unit: str) -> None:
    """Print a Markdown table of what each contender measures. The first is the baseline."""
    turns = [[measure() for measure in contenders.values()] for _ in range(repeats)]
    print(f"| | {unit}: median (range) | ratio to the first row |\n|---|---|---|")
    for place, name in enumerate(contenders):
        values = [turn[place] for turn in turns]
        ratio = median(turn[place] / turn[0] for turn in turns)
        spread = f"{min(values):.3g} to {max(values):.3g}"
        print(f"| {name} | {median(values):.3g} ({spread}) | {ratio:.2f} |")


def wall_seconds(command: Sequence[str], **variables: str) -> float:
    """How long a command takes from start to exit, in an empty folder."""
    with TemporaryDirectory() as folder:
        began = time.perf_counter()
        subprocess.run(
            command, cwd=folder, env=os.environ | variables, stdout=subprocess.DEVNULL, check=True
        )
        return time.perf_counter() - began
