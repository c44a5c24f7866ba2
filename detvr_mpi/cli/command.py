"""The server's part in `detvr run`: from the arguments to an exit status."""

import shlex
import signal
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from detvr_mpi.cli.flags import build_parser, settings_from
from detvr_mpi.cli.terminal import Terminal
from detvr_mpi.engine.job import run_job
from detvr_mpi.errors import explain
from detvr_mpi.logs.destination import Destination, fresh_path
from detvr_mpi.logs.record import RunRecord, Status
from detvr_mpi.settings import ProblemSettings, RunSettings
from detvr_mpi.streams import print_error
from detvr_mpi.transport.links import Links

DIVERGED_STATUS = 3
INTERRUPTED_STATUS = 130


def execute(links: Links, arguments: Sequence[str]) -> int:
    try:
        return _run(links, arguments)
    except KeyboardInterrupt:
        print_error("interrupted")
        return INTERRUPTED_STATUS
    except (Exception, SystemExit) as error:
        failure = explain(error)
        print_error(str(failure))
        return failure.exit_status


def _run(links: Links, arguments: Sequence[str]) -> int:
    try:
        flags = build_parser().parse_args(arguments)
    except SystemExit:  # After --help or --version.
        return 0
    problem, settings = settings_from(flags, ProblemSettings), settings_from(flags, RunSettings)
    path = fresh_path(settings.method) if flags.out is None else Path(flags.out)
    destination = Destination(path, flags.overwrite)
    terminal = Terminal(flags.quiet)
    with _stopping_on_signals(terminal):
        command = shlex.join(["detvr", *arguments])
        run = run_job(links, problem, settings, destination, command, terminal)
    terminal.summarise(run, path)
    if run.status is Status.DIVERGED:
        print_error(_divergence(run))
        return DIVERGED_STATUS
    return INTERRUPTED_STATUS if run.status is Status.INTERRUPTED else 0


def _divergence(run: RunRecord) -> str:
    first, last = run.history[0], run.history[-1]
    remedy = "use --rule tight, and a --stepsize-scale of at most 1"
    if last.round == 0:
        remedy = "start from a smaller --x0"
    return (
        f"the run diverged: by round {last.round:,} the objective went from {first.objective:.4g} "
        f"to {last.objective:.4g}, with a certificate of {run.certificate:.4g}; {remedy}"
    )


@contextmanager
def _stopping_on_signals(terminal: Terminal) -> Iterator[None]:
    """During the rounds, SIGINT and SIGTERM end the run after this one; otherwise, at once."""

    def handle(*_: object) -> None:
        if not terminal.request_stop():
            raise KeyboardInterrupt

    previous = {number: signal.signal(number, handle) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
