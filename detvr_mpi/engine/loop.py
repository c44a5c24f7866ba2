"""The round loop, for every method."""

import time
from functools import partial

from detvr_mpi.arrays import FLOAT_SIZE, NOTHING, to_floats
from detvr_mpi.draws import Stream, uniform
from detvr_mpi.engine.observer import Observer
from detvr_mpi.engine.stopping import Stopping
from detvr_mpi.logs.record import Point, RunRecord, Status
from detvr_mpi.methods.base import Server
from detvr_mpi.transport.links import Links
from detvr_mpi.transport.protocol import Account, Request


def run_rounds(links: Links, server: Server, run: RunRecord, observer: Observer) -> None:
    """Run until the status is final, keeping `run` whole at every logged point.

    The clock runs only inside the method, so evaluating and printing cost it nothing.
    """
    settings = server.settings
    began = time.perf_counter()
    server.start(partial(links.broadcast, Request.START))
    seconds = time.perf_counter() - began

    first = _evaluate(links, server, 0, seconds)
    stopping = Stopping(settings, first, server.stepsize.is_certified)
    run.history.append(first)
    run.status = stopping.verdict(first)
    observer.passed(0, first)

    exchange = partial(links.broadcast, Request.STEP)
    sampled = server.x
    round_number = 0
    while run.status is Status.RUNNING:
        round_number += 1
        # Reservoir sampling: after round K, `sampled` is uniform over x⁰ … x^{K−1}.
        if uniform(settings.seed, Stream.SAMPLED_ITERATE, round_number) * round_number < 1:
            sampled = server.x

        began = time.perf_counter()
        server.step(round_number, exchange)
        seconds += time.perf_counter() - began

        is_interrupted = observer.wants_to_stop()
        is_logged = stopping.is_logged(round_number) or is_interrupted
        logged = None
        if is_logged or stopping.suspects_end(round_number, server.estimate):
            point = _evaluate(links, server, round_number, seconds)
            run.status = stopping.verdict(point)
            if is_interrupted and run.status is Status.RUNNING:
                run.status = Status.INTERRUPTED
            if is_logged or run.status is not Status.RUNNING:
                logged = point
                run.history.append(point)
                run.x, run.x_sampled = server.x, sampled
        observer.passed(round_number, logged)


def _evaluate(links: Links, server: Server, round_number: int, seconds: float) -> Point:
    """Gather f and ∇f at the clients' current x, on the monitor account."""
    replies = links.broadcast(Request.EVALUATE, NOTHING, FLOAT_SIZE * (1 + len(server.x)))
    means = to_floats(replies).mean(axis=0)
    objective, gradient = means[0], means[1:]
    stepsize = server.stepsize
    return Point(
        round=round_number,
        objective=float(objective),
        grad_norm_sq=float(gradient @ gradient),
        grad_norm_sq_weighted=float(gradient @ (stepsize.matrix @ gradient) / stepsize.geomean),
        bytes_up=links.ledger.up[Account.ROUNDS],
        bytes_down=links.ledger.down[Account.ROUNDS],
        seconds=seconds,
    )
