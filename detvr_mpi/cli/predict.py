"""Write a fitted model's predictions for the rows of a LibSVM file, as CSV.

The rows need no labels, except for --evaluate.
"""

import os
import sys
from argparse import ArgumentParser, Namespace
from collections.abc import Callable, Iterable, Iterator
from itertools import chain
from pathlib import Path

import numpy as np

from detvr_mpi._utils.arrays import Floats
from detvr_mpi._utils.atomic_write import staged_file
from detvr_mpi._utils.console import print_note
from detvr_mpi.errors import InputError, JobError, choose
from detvr_mpi.logs.models import load_model
from detvr_mpi.model import Model
from detvr_mpi.objectives.losses import link_of
from detvr_mpi.transport.base import Links

_ROWS_AT_A_TIME = 2**14


def _labels(model: Model, scores: Floats) -> Iterable[str]:
    classes = model.conventions
    if classes.positive_spelling is None:
        return _scores(model, link_of(model.loss).inverse(scores))
    positive, negative = classes.positive_spelling, classes.negative_spelling or "rest"
    return (positive if score > 0 else negative for score in scores.tolist())


def _probabilities(model: Model, scores: Floats) -> Iterable[str]:
    return map(repr, model.probabilities_at(scores).tolist())


def _scores(model: Model, scores: Floats) -> Iterable[str]:
    return map(repr, scores.tolist())


_COLUMNS: dict[str, Callable[[Model, Floats], Iterable[str]]] = {
    "label": _labels,
    "probability": _probabilities,
    "score": _scores,
}


def add_flags(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("log", metavar="LOG", help="a log that `detvr run` wrote")
    add("file", metavar="FILE", help="the rows, by path or by name; - is standard input")
    add(
        "--index-base",
        metavar="0|1",
        type=int,
        choices=(0, 1),
        help="the index of the first feature in FILE (default: as in the training data)",
    )
    add("--run", help="its number, name or method (default: the one with the lowest objective)")
    add(
        "--columns",
        metavar="A[,B...]",
        help="label, probability (of the positive class) or score (default: label, and "
        "probability where the loss gives one)",
    )
    add("--no-header", action="store_true", help="leave out the line that names the columns")
    add("--out", metavar="FILE", type=Path, help="default: standard output")
    add("--overwrite", action="store_true", help="let --out replace a file")
    add(
        "--evaluate",
        action="store_true",
        help="in place of predictions, give the loss and accuracy on the file's own labels",
    )


def execute(flags: Namespace, links: Links) -> int:
    if flags.evaluate and flags.columns:
        raise InputError("--evaluate gives no predictions to choose --columns of; give one of them")
    if flags.out is not None:
        _check_out(flags)
    model = load_model(flags.log, flags.run, note=print_note)
    if flags.evaluate:
        quality = model.evaluate(flags.file, index_base=flags.index_base, note=print_note)
        names = list(quality._fields)
        lines = iter([",".join("" if each is None else repr(each) for each in quality) + "\n"])
    else:
        names = _column_names(model, flags.columns)
        # The whole file is scored first, so that a fault in it leaves no partial output.
        scores = model.scores(flags.file, index_base=flags.index_base, note=print_note)
        lines = _lines(model, scores, names)
    text = chain([] if flags.no_header else [",".join(names) + "\n"], lines)
    if flags.out is None:
        _print(text)
    else:
        _save(text, flags.out)
    return 0


def _check_out(flags: Namespace) -> None:
    out = flags.out
    if not os.path.lexists(out):
        return
    if not out.is_file():
        raise InputError(f"--out {out} is not an ordinary file; give another name")
    inputs = flags.log, "/dev/stdin" if flags.file == "-" else flags.file
    if any(os.path.realpath(each) == os.path.realpath(out) for each in inputs):
        raise InputError(f"--out {out} is an input of this command; give another name")
    if not flags.overwrite:
        raise InputError(f"--out {out} exists; give another name, or add --overwrite")


def _column_names(model: Model, given: str | None) -> list[str]:
    if given is None:
        return ["label", "probability"] if model.has_probabilities else ["label"]
    names = [name.strip() for name in given.split(",")]
    for name in names:  # A column that this model lacks is refused before the file is read.
        choose(_COLUMNS, name, "--columns")(model, np.zeros(0))
    return names


def _lines(model: Model, scores: Floats, names: list[str]) -> Iterator[str]:
    for start in range(0, len(scores), _ROWS_AT_A_TIME):
        columns = [_COLUMNS[name](model, scores[start : start + _ROWS_AT_A_TIME]) for name in names]
        yield "\n".join(map(",".join, zip(*columns, strict=True))) + "\n"


def _print(text: Iterable[str]) -> None:
    try:
        sys.stdout.writelines(text)
        sys.stdout.flush()
    except OSError as error:
        # Python would otherwise try the rest of the buffer again as it exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        if not isinstance(error, BrokenPipeError):  # As after `| head`.
            raise JobError(f"cannot write the predictions: {error.strerror}") from None


def _save(text: Iterable[str], path: Path) -> None:
    try:
        with staged_file(Path(os.path.realpath(path))) as draft, draft.open("w") as file:
            file.writelines(text)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None
