"""Deal one LibSVM file into a folder with a file for each client.

`detvr run --shards DIR` then gives the same bits as `detvr run --data` with the same split.
"""

import shlex
import sys
from argparse import ArgumentParser, Namespace
from pathlib import Path

from detvr_mpi._utils.console import print_note, write_line
from detvr_mpi.cli.flags import whole_number
from detvr_mpi.datasets.catalogue import open_data
from detvr_mpi.datasets.partition import Partition
from detvr_mpi.datasets.shard_files import check_vacant, shard_name, write_shards
from detvr_mpi.datasets.source import spell_label
from detvr_mpi.objectives import LOSSES
from detvr_mpi.settings import ProblemSettings
from detvr_mpi.transport.base import Links


def add_flags(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("--data", metavar="PATH|NAME", help="the file to deal out (default: bundled UCI Adult)")
    add("--clients", metavar="N", type=whole_number, required=True, help="how many files to write")
    add("--out", metavar="DIR", type=Path, required=True, help="a new folder, or an empty one")
    add("--split", help="shuffle (default), contiguous, label or dirichlet:ALPHA")
    add("--split-seed", metavar="SEED", type=whole_number, default=0, help="default: 0")
    add(
        "--positive-label",
        metavar="LABEL",
        type=float,
        help="as for run: the classes are this label and the rest",
    )
    add(
        "--loss",
        choices=LOSSES,
        default=ProblemSettings.loss,
        help="as for run: least-squares allows more than two labels",
    )


def execute(flags: Namespace, links: Links) -> int:
    names = ("data", "clients", "split", "split_seed", "positive_label", "loss")
    settings = ProblemSettings(**{name: getattr(flags, name) for name in names})
    check_vacant(flags.out)
    source = open_data(settings.data, print_note)
    partition = Partition(source, flags.clients, settings)
    conventions = write_shards(partition, flags.out)

    rows = partition.client_rows
    sizes = _span(f"{min(rows):,}", f"{max(rows):,}")
    facts = {
        "data": f"{source.name}: {sum(rows):,} rows, {conventions.features:,} features, "
        f"{conventions.task}",
        "clients": f"{len(rows):,} with {sizes} rows ({partition.split} split)",
        "files": f"{_span(shard_name(0), shard_name(len(rows) - 1))} in {flags.out}",
        "next": _run_command(flags.out, settings, conventions.index_base),
    }
    for name, text in facts.items():
        write_line(sys.stdout, f"{name:<11}{text}")
    return 0


def _span(first: str, last: str) -> str:
    return first if first == last else f"{first} to {last}"


def _run_command(folder: Path, settings: ProblemSettings, index_base: int) -> str:
    words = ["detvr", "run", "--shards", f"./{folder}" if str(folder)[0] == "-" else str(folder)]
    if settings.positive_label is not None:
        words.append(f"--positive-label={spell_label(settings.positive_label)}")
    if settings.loss != ProblemSettings.loss:
        words += ["--loss", settings.loss]
    if index_base == 0:  # An uneven split may leave a shard without the index 0.
        words += ["--index-base", "0"]
    return shlex.join(words)
