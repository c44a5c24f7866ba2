"""Rank 0's part in `fit` and `compare`."""

import logging
import math
import os
import re
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from detvr_mpi.api.arguments import Callback, Order
from detvr_mpi.api.results import History, Ledger, Progress, Result
from detvr_mpi.datasets.in_memory import Table
from detvr_mpi.errors import InputError
from detvr_mpi.logs.record import Point, RunRecord, Status
from detvr_mpi.logs.writer import LogFile
from detvr_mpi.model import Model
from detvr_mpi.server.job import CHECKPOINT_EVERY, NoLog, open_study, run_job
from detvr_mpi.server.loading import LocalRows, Problem, RowsInMemory
from detvr_mpi.server.observer import Observer
from detvr_mpi.server.signals import stop_on_signals
from detvr_mpi.settings import flag_of
from detvr_mpi.study.array_files import Numbers
from detvr_mpi.study.expand import PROBLEM_SETTINGS, RUN_SETTINGS, build_study
from detvr_mpi.study.validate import checked_table
from detvr_mpi.transport.base import Links

_OPTIONS = [
    "local_rows",
    "comm",
    "callback",
    "out",
    "overwrite",
    "resume",
    "checkpoint_every",
    "timeout",
]
_NAMES = {flag_of(name): name for name in (*PROBLEM_SETTINGS, *RUN_SETTINGS, *_OPTIONS)}


def carry_out(links: Links, order: Order, is_alone: bool) -> list[Result]:
    try:
        return _carry_out(links, order, is_alone)
    except InputError as error:
        error.args = (_without_flags(str(error)),)
        raise


def _carry_out(links: Links, order: Order, is_alone: bool) -> list[Result]:
    caller = "fit" if order.is_single else "compare"
    links.set_timeout(order.timeout)
    rows, file = _rows(order, is_alone)
    tables = [
        checked_table(order.settings | _arrays(order.settings) | file, caller, others=_OPTIONS)
    ]
    watcher = _Watcher(order.callback)
    with ExitStack() as stack:
        out, resume = (None if name is None else Path(name) for name in (order.out, order.resume))
        every = CHECKPOINT_EVERY if order.checkpoint_every is None else order.checkpoint_every
        log: LogFile | NoLog
        if out or resume:
            study, log = open_study(tables, out, order.overwrite, resume, watcher.note)
            stack.enter_context(log)
            stack.enter_context(stop_on_signals(watcher))
        else:
            study, log, every = build_study(tables, watcher.note), NoLog(), math.inf
        if order.is_single and len(study.runs) > 1:
            raise InputError(f"these settings make {len(study.runs)} runs; for that, use compare")
        runs = run_job(links, study, log, f"detvr_mpi.{caller}", watcher, every, rows)
    if watcher.is_stop_requested and not watcher.has_called_a_halt:
        raise KeyboardInterrupt
    return [_result(run, watcher.model(run), resume or out) for run in runs]


def _rows(order: Order, is_alone: bool) -> tuple[RowsInMemory | None, dict[str, Any]]:
    """The rows if they are in memory, and otherwise the setting that names their file."""
    if order.local_rows is not None:
        if order.data is not None or order.labels is not None:
            raise InputError("give data, to be dealt out, or local_rows, and not both")
        if len(order.local_rows) and not is_alone:
            raise InputError("rank 0 is the server and holds no rows; give it local_rows=[]")
        return LocalRows(), {}
    if order.data is None or isinstance(order.data, str | os.PathLike):
        if order.labels is not None:
            raise InputError("labels go with a matrix; a file has its own")
        return None, {} if order.data is None else {"data": order.data}
    if order.labels is None:
        raise InputError("a matrix needs its labels, as the second argument")
    return Table(order.data, order.labels), {}


def _arrays(settings: dict[str, Any]) -> dict[str, Numbers]:
    """The starting point and the shape, where they are given as numbers and not as files."""
    arrays = {}
    if not isinstance(settings.get("x0"), str | os.PathLike | None):
        arrays["x0"] = Numbers("", settings["x0"])
    if isinstance(settings.get("shape"), np.ndarray):
        arrays["shape"] = Numbers("file:", settings["shape"])
    return arrays


class _Watcher(Observer):
    """Passes notes to the logger `detvr_mpi`, and logged rounds to the callback."""

    has_called_a_halt = False

    def __init__(self, callback: Callback | None) -> None:
        self._callback = callback

    def note(self, text: str) -> None:
        logging.getLogger("detvr_mpi").warning(_without_flags(text))

    def loaded(self, problem: Problem, placement: str) -> None:
        self._conventions = problem.conventions

    def prepared(self, run: RunRecord, number: int, count: int) -> None:
        self._run = run

    def passed(self, round_number: int, point: Point | None) -> None:
        if point is None or self._callback is None:
            return
        run = self._run
        if self._callback(Progress(method=run.method, model=self.model(run), **point._asdict())):
            self.is_stop_requested = self.has_called_a_halt = True

    def finished(self, run: RunRecord) -> None:
        if run.status in (Status.DIVERGED, Status.STALLED):
            cause = f": {run.advice}" if run.advice else f" at round {run.history[-1].round:,}"
            self.note(f"{run.method} {run.status}{cause}")
        elif run.advice:
            self.note(run.advice)

    def model(self, run: RunRecord) -> Model:
        return Model.from_iterate(
            run.x, str(run.config["objective"] or run.config["loss"]), self._conventions
        )


def _result(run: RunRecord, model: Model, log: Path | None) -> Result:
    series = dict(zip(Point._fields, map(np.array, zip(*run.history, strict=True)), strict=True))
    ledger = Ledger(
        setup_up=run.setup_bytes_up,
        setup_down=run.setup_bytes_down,
        rounds_up=run.history[-1].bytes_up,
        rounds_down=run.history[-1].bytes_down,
        monitor=run.monitor_bytes,
        clients=run.clients,
    )
    return Result(
        model=model,
        history=History(**series),
        ledger=ledger,
        status=str(run.status),
        config=run.config,
        gamma=run.gamma,
        certificate=run.certificate,
        test_loss=run.test_loss,
        test_accuracy=run.test_accuracy,
        log=log,
        advice=run.advice and _without_flags(run.advice),
    )


def _without_flags(message: str) -> str:
    """Messages name flags, where a program has arguments."""
    return re.sub(r"(?<![^\s(])--[a-z0-9-]+", lambda flag: _NAMES.get(flag[0], flag[0]), message)
