"""The flags that state a problem and its runs, which several commands share."""

import re
from argparse import SUPPRESS, ArgumentParser, ArgumentTypeError, Namespace
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

from detvr_mpi.cli.study_file import read_study
from detvr_mpi.methods import METHODS
from detvr_mpi.objectives import LOSSES, REGULARISERS
from detvr_mpi.stepsizes.rules import RULES
from detvr_mpi.stepsizes.shapes import SHAPES
from detvr_mpi.study.expand import MAX_RUNS, PROBLEM_SETTINGS, RUN_SETTINGS, Given
from detvr_mpi.transport import DEFAULT_TIMEOUT

T = TypeVar("T")


def given_tables(flags: Namespace) -> list[Given]:
    """The settings that the user has given. Flags overrule the study file."""
    given = {
        name: getattr(flags, name) for name in {*PROBLEM_SETTINGS, *RUN_SETTINGS} & {*vars(flags)}
    }
    return [{**table, **given} for table in (read_study(flags.study) if flags.study else [{}])]


def whole_number(text: str) -> int:
    """An integer, which may be written as 1e5."""
    try:
        return int(text)
    except ValueError:
        if not float(text).is_integer():
            raise
        return int(float(text))


# argparse names a type by its __name__ when it refuses a value.
whole_number.__name__ = "whole number"


def _several(kind: Callable[[str], T]) -> Callable[[str], list[T]]:
    def parse(text: str) -> list[T]:
        return [kind(part.strip()) for part in text.split(",")]

    parse.__name__ = kind.__name__
    return parse


def _seeds(text: str) -> list[int]:
    seeds: list[int] = []
    for part in text.split(","):
        try:
            first, *last = map(whole_number, part.split("..", 1))
        except ValueError:
            raise ArgumentTypeError(f"{text!r} is not like 3, 1,2,5 or 0..4") from None
        count = last[0] - first + 1 if last else 1
        if not 1 <= count <= MAX_RUNS:
            raise ArgumentTypeError(f"{part!r} must rise, by less than {MAX_RUNS:,}")
        seeds += range(first, first + count)
    return seeds


def _shapes(text: str) -> list[str]:
    """A comma in a path divides nothing."""
    if "file:" not in text:
        return _several(str)(text)
    return re.split(r",(?=(?:inv|diag|identity)(?:,|$)|lowrank:|file:)", text)


def _group(parser: ArgumentParser, title: str, about: str | None = None) -> Callable[..., Any]:
    """A flag of this group that is not given is absent, and not at a default."""
    return parser.add_argument_group(title, about, argument_default=SUPPRESS).add_argument


def add_timeout_flag(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--timeout",
        metavar="SECONDS",
        type=float,
        default=DEFAULT_TIMEOUT,
        help="end the job if a rank shows no sign of life for this long (default: %(default)g)",
    )


def add_study_flags(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--study", metavar="FILE", type=Path, help="a TOML file of settings and [[runs]]"
    )
    add_timeout_flag(parser)
    _add_data_flags(_group(parser, "data"))
    _add_objective_flags(_group(parser, "objective"))
    about = (
        "These, those of messages and --seed take lists, such as a,b: each combination is a run."
    )
    _add_method_flags(_group(parser, "method", about))
    _add_message_flags(_group(parser, "messages"))
    _add_course_flags(_group(parser, "start and end"))


def _add_data_flags(add: Callable[..., Any]) -> None:
    add(
        "--data",
        metavar="PATH|NAME",
        help="a LibSVM file, or a public set such as a9a, to deal out (default: bundled UCI Adult)",
    )
    add("--shards", metavar="DIR", help="a folder of LibSVM files, one a client, in name order")
    add(
        "--clients",
        metavar="N",
        type=whole_number,
        help="default: ranks - 1; 20 in one process; the file count with --shards",
    )
    add("--split", help="shuffle (default), contiguous, label or dirichlet:ALPHA")
    add("--split-seed", metavar="SEED", type=whole_number, help="default: 0")
    add("--features", metavar="D", type=whole_number, help="default: the largest index seen")
    add(
        "--positive-label",
        metavar="LABEL",
        type=float,
        help="fit this label against all others (default: the larger of two)",
    )
    add(
        "--index-base",
        metavar="0|1",
        type=whole_number,
        help="the first feature's index (default: 0 if any index is 0, else 1)",
    )


def _add_objective_flags(add: Callable[..., Any]) -> None:
    add("--loss", help=f"{', '.join(LOSSES)} (default: logistic)")
    add("--regulariser", metavar="NAME", help=f"{', '.join(REGULARISERS)} (default: nonconvex)")
    add("--objective", metavar="FILE.py:NAME", help="your own, in place of those two")
    add("--lam", type=float, help="the regulariser's weight (default: 0.01)")
    add("--intercept", action="store_true", help="fit an intercept too, unpenalised")
    add("--weighting", metavar="clients|rows", help="which weigh equally (default: clients)")


def _add_method_flags(add: Callable[..., Any]) -> None:
    names, numbers = _several(str), _several(float)
    add(
        "--method",
        type=names,
        help=f"{', '.join(METHODS)}, or your own FILE.py:NAME (default: det-marina)",
    )
    add(
        "--shape",
        type=_shapes,
        help=f"W in the stepsize D = gamma W: {', '.join(SHAPES)} (default: inv, or diag if large)",
    )
    rules = "; ".join(f"{name}, {meaning}" for name, meaning in RULES.items())
    add("--rule", type=names, help=f"{rules} (default: tight)")
    add(
        "--certificate",
        metavar="exact|scalar",
        type=names,
        help="from each client's matrix, or from one number each (default: exact if that is quick)",
    )
    add("--stepsize-scale", metavar="S", type=numbers, help="multiply the rule's gamma by S")
    add("--p", type=numbers, help="MARINA's chance of a full gradient (default: tau / d)")
    add("--momentum", metavar="A", type=numbers, help="DASHA's momentum (default: from the rule)")
    add("--eps-sq", metavar="E", type=numbers, help="the target of det-cgd, dcgd and plan (0.01)")
    add(
        "--horizon",
        metavar="K",
        type=_several(whole_number),
        help="the rounds that det-cgd's and dcgd's stepsize is for (default: --rounds)",
    )


def _add_message_flags(add: Callable[..., Any]) -> None:
    names = _several(str)
    add("--compressor", type=names, help="rand-tau (default), or your own FILE.py:NAME")
    add("--tau", type=_several(whole_number), help="entries kept (default: max(1, d // clients))")
    add("--whiten", action="store_true", help="compress in the basis of the root of W")
    add("--indices", metavar="sent|seeded", type=names, help="seeded ones cost no bytes")
    add("--values", type=names, help="float64 (default), float32, natural or bits:B, from 2 to 16")
    add("--downlink", metavar="full|changes", type=names, help="changes is shorter, and as exact")


def _add_course_flags(add: Callable[..., Any]) -> None:
    add("--seed", type=_seeds, help="of all draws: such as 3, 1,2,5 or 0..4 (default: 0)")
    add("--x0", metavar="FILE", help="the starting point, as .npy or text (default: zero)")
    add("--rounds", metavar="K", type=whole_number, help="at most this many (default: 10000)")
    add(
        "--tol",
        type=float,
        help="stop when the squared gradient norm is this fraction of its first value, and the "
        "objective is as near its least as --stop asks; 0 runs every round (default: 1e-8)",
    )
    add(
        "--stop",
        metavar="model|gradient",
        help="model (default) also wants f - f* within sqrt(tol) of the gain on a constant model",
    )
    add(
        "--log-every",
        metavar="K",
        type=whole_number,
        help="0 logs only the first and last round (default: every round at first, then thinning)",
    )
