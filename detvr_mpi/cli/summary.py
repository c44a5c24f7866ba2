"""Show the rounds, bytes and seconds that the runs in logs took to reach a target.

Runs that differ only in their seed share a row. Bytes are per client, and include set-up.
"""

import math
import sys
from argparse import ArgumentParser, Namespace

from detvr_mpi._utils.console import write_line
from detvr_mpi.analysis.groups import group_runs, load_logs
from detvr_mpi.analysis.summary import FORMATS, Target, common_target, summarise
from detvr_mpi.errors import InputError
from detvr_mpi.transport.base import Links


def add_flags(parser: ArgumentParser) -> None:
    parser.add_argument("logs", nargs="+", metavar="LOG", help="logs that `detvr run` wrote")
    target = parser.add_mutually_exclusive_group()
    target.add_argument(
        "--tol",
        type=float,
        help="the target for |grad|^2, as a share of its first value "
        "(default: to converge, at the loosest --tol of the runs)",
    )
    target.add_argument("--target", type=float, help="the target for |grad|^2 itself")
    parser.add_argument("--no-setup", action="store_true", help="leave out the set-up bytes")
    parser.add_argument("--each-seed", action="store_true", help="give each seed its own row")
    parser.add_argument("--format", choices=FORMATS, default="table", help="(default: table)")


def execute(flags: Namespace, links: Links) -> int:
    target = _given_target(flags)
    groups = group_runs(load_logs(flags.logs), merge_seeds=not flags.each_seed)
    if not groups:
        raise InputError("there is nothing to summarise: no run in the logs has begun")
    summary = summarise(groups, target or common_target(groups), with_setup=not flags.no_setup)
    write_line(sys.stdout, FORMATS[flags.format](summary))
    return 0


def _given_target(flags: Namespace) -> Target | None:
    is_relative = flags.target is None
    flag, level = ("--tol", flags.tol) if is_relative else ("--target", flags.target)
    if level is None:
        return None
    if not 0 < level < math.inf:
        raise InputError(f"{flag} is {level}, but it must be finite and above 0")
    return Target(level, is_relative)
