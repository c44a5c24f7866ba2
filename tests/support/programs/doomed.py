"""`detvr run`, of which one rank gets SIGKILL: doomed.py RANK ROUNDS MOMENT [flags].

The MOMENT belongs to the first save that holds so many ROUNDS, over all its runs. It is a stage of
that save, or else a number of seconds after it. With ROUNDS below 0, those seconds count from
when the log is reopened. The server notes in the file `journal` what it had done by then.
"""

import os
import signal
import sys
from pathlib import Path

from detvr_mpi._utils.blas import limit_blas_threads
from detvr_mpi.cli.main import main
from detvr_mpi.transport.mpi.launcher import Launch, join_job


def note(*words):
    with Path("journal").open("a") as journal:
        print(*words, file=journal)


def kill(*_):
    if doomed:
        note("kill")
        os.kill(doomed.pop(), signal.SIGKILL)


def kill_after(owner, name):
    original = getattr(owner, name)

    def fatal(*arguments):
        result = original(*arguments)
        kill()
        return result

    setattr(owner, name, fatal)


def kill_in_a_while():
    signal.signal(signal.SIGALRM, kill)
    signal.setitimer(signal.ITIMER_REAL, float(moment))


def plant():
    from detvr_mpi.logs import schema
    from detvr_mpi.logs.storage import copies
    from detvr_mpi.logs.writer import LogFile

    save, reopen, stretches = LogFile.save, LogFile.reopen, copies._stretches

    def half_of_the_stretches(*arguments):
        pieces = list(stretches(*arguments))
        for number, (offset, content) in enumerate(pieces):
            if number == len(pieces) // 2:
                yield offset, content[: len(content) // 2]
                yield offset, b""  # Seeking empties the file's buffer.
                kill()
            yield offset, content

    stages = {
        "drafting": lambda: kill_after(schema, "write_run"),
        "writing": lambda: setattr(copies, "_stretches", half_of_the_stretches),
        "synced": lambda: kill_after(os, "fsync"),
        "linked": lambda: kill_after(os, "link"),
        "renamed": lambda: kill_after(os, "replace"),
    }
    is_waiting, records = int(rounds) >= 0, {}

    def watched_save(log, attributes, runs, first):
        nonlocal is_waiting
        records.update(enumerate(runs, first))
        held = sum(run.history[-1].round for run in records.values() if run.history)
        is_due = is_waiting and held >= int(rounds)
        is_waiting &= not is_due
        note("saving", held)
        if is_due and moment in stages:
            stages[moment]()
        save(log, attributes, runs, first)
        note("saved", held)
        if is_due and moment not in stages:
            kill_in_a_while()

    def watched_reopen(path):
        if int(rounds) < 0:
            kill_in_a_while()
        log = reopen(path)
        records.update(enumerate(log.records))
        return log

    LogFile.save, LogFile.reopen = watched_save, watched_reopen


rank, rounds, moment, *flags = sys.argv[1:]
limit_blas_threads()
world = join_job(Launch.detect())
doomed = [world.allgather(os.getpid())[int(rank)]]
if world.rank == 0:
    plant()
sys.exit(main(["run", *flags]))
