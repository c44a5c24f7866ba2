"""The command line's grammar."""

from argparse import ArgumentParser, Namespace
from dataclasses import fields
from typing import NoReturn, TypeVar

from detvr_mpi import __version__
from detvr_mpi.errors import InputError
from detvr_mpi.methods import METHODS
from detvr_mpi.settings import ProblemSettings, RunSettings
from detvr_mpi.stepsizes.rules import RULES
from detvr_mpi.stepsizes.shapes import SHAPES

Settings = TypeVar("Settings", ProblemSettings, RunSettings)


class _Parser(ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see --help)")


def build_parser() -> ArgumentParser:
    # Abbreviations are off because a new flag would make old ones ambiguous.
    parser = _Parser(
        prog="detvr",
        description="Fit a model to rows held by many clients, sending few bytes.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"detvr-mpi {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    run = commands.add_parser(
        "run",
        help="run a method and write its log",
        usage="[mpirun -n RANKS] detvr run [flags]",
        description="Fit a logistic model with a compressed, variance-reduced method. Under "
        "mpirun, rank 0 is the server and the others host the clients; otherwise all of them run "
        "in this process.",
        allow_abbrev=False,
    )
    _add_problem_flags(run)
    _add_method_flags(run)
    _add_output_flags(run)
    run.set_defaults(**vars(ProblemSettings()), **vars(RunSettings()))
    return parser


def settings_from(flags: Namespace, kind: type[Settings]) -> Settings:
    return kind(**{field.name: getattr(flags, field.name) for field in fields(kind)})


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


def _add_problem_flags(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("problem").add_argument
    add("--data", metavar="PATH", help="one LibSVM file to deal out (default: bundled UCI Adult)")
    add("--shards", metavar="DIR", help="a folder of LibSVM files, one a client, in name order")
    add(
        "--clients",
        metavar="N",
        type=whole_number,
        help="default: ranks - 1; 20 in one process; the file count with --shards",
    )
    add("--split", help="shuffle (default), contiguous, label or dirichlet:ALPHA")
    add("--split-seed", metavar="SEED", type=whole_number, help="default: %(default)s")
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
    add("--lam", type=float, help="the regulariser's weight (default: %(default)s)")


def _add_method_flags(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("method").add_argument
    add("--method", help=f"{' or '.join(METHODS)} (default: %(default)s)")
    add(
        "--shape", help=f"W in the stepsize D = gamma W: {', '.join(SHAPES)} (default: %(default)s)"
    )
    rules = "; ".join(f"{name}, {meaning}" for name, meaning in RULES.items())
    add("--rule", help=f"{rules} (default: %(default)s)")
    add("--stepsize-scale", metavar="S", type=float, help="multiply the rule's gamma by S")
    add("--tau", type=whole_number, help="entries in a message (default: max(1, d // clients))")
    add("--p", type=float, help="det-marina's chance of a full gradient (default: tau / d)")
    add("--momentum", metavar="A", type=float, help="det-dasha's momentum (default: from the rule)")
    add("--seed", type=whole_number, help="seeds the sketches and the coin (default: %(default)s)")
    add("--x0", metavar="FILE", help="the starting point, as .npy or text (default: zero)")
    add("--rounds", metavar="K", type=whole_number, help="at most this many (default: %(default)s)")
    add(
        "--tol",
        type=float,
        help="stop when the squared gradient norm is this fraction of its first value; "
        "0 runs every round (default: %(default)s)",
    )


def _add_output_flags(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("output").add_argument
    add("--out", metavar="FILE", help="the HDF5 log (default: a new file under runs/)")
    add("--overwrite", action="store_true", help="let --out replace an existing log")
    add(
        "--log-every",
        metavar="K",
        type=whole_number,
        help="0 logs only the first and last round (default: every round at first, then thinning)",
    )
    add("--quiet", action="store_true", help="print only notes and errors")
