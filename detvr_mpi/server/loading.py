"""The server's side of getting rows to the clients. It holds one batch of them at most."""

import hashlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from detvr_mpi._utils.arrays import NOTHING, Ints
from detvr_mpi.datasets.catalogue import open_data
from detvr_mpi.datasets.chunks import Chunk
from detvr_mpi.datasets.conventions import Conventions, decide
from detvr_mpi.datasets.folders import first_names, natural_order
from detvr_mpi.datasets.in_memory import Table, settings_for_tables
from detvr_mpi.datasets.index_base import LONGEST_COUNTS, IndexCounts, beyond_chance, evidence
from detvr_mpi.datasets.limits import check_extent
from detvr_mpi.datasets.partition import Partition, even_sizes
from detvr_mpi.datasets.rows import starts_of
from detvr_mpi.datasets.source import Batch, Source
from detvr_mpi.datasets.survey import LONGEST_SURVEY, Survey
from detvr_mpi.errors import InputError
from detvr_mpi.settings import ProblemSettings
from detvr_mpi.study.factory import objective_of
from detvr_mpi.transport.base import Links
from detvr_mpi.transport.local import LocalLinks
from detvr_mpi.transport.protocol import Request, decode_json, encode_json

CLIENTS_IN_ONE_PROCESS = 20


@dataclass(frozen=True)
class Problem:
    """`split` is None where the clients came with their rows."""

    source: str
    checksum: str
    split: str | None
    client_rows: list[int]
    conventions: Conventions

    @property
    def clients(self) -> int:
        return len(self.client_rows)

    @property
    def features(self) -> int:
        return self.conventions.features


class LocalRows:
    """Stands for the rows that each client rank has given to its `LocalData`."""


RowsInMemory = Table | LocalRows


def load_problem(
    links: Links,
    settings: ProblemSettings,
    note: Callable[[str], None],
    rows: RowsInMemory | None = None,
) -> Problem:
    """Leave every client with its rows: from memory if `rows` is given, or else from files."""
    files: list[str] = []
    if isinstance(rows, Table):
        problem = _partition(links, rows, settings_for_tables(settings, [rows.features]))
    elif isinstance(rows, LocalRows):
        problem = _use_local_rows(links, settings)
    elif settings.shards is not None:
        files = _find_shards(links, Path(settings.shards), note)
        problem = _open_shards(links, Path(settings.shards), files, settings)
    else:
        problem = _partition(links, open_data(settings.data, note), settings)
    conventions = problem.conventions
    reading = [conventions.features, conventions.index_base, conventions.positive_label]
    replies = links.gatherv(Request.PROBLEM, encode_json(reading), LONGEST_COUNTS)
    if conventions.index_base == 0 and settings.index_base is None:
        counts = IndexCounts.decode_all(replies.tobytes())
        note(_zero_based(dict(zip(files, counts, strict=True)) if files else {}))
        conventions = replace(conventions, index_counts=IndexCounts.total(counts))
    if conventions.is_regression and objective_of(settings).labels.classes:
        note("the data has more than two labels, so this is a regression on their values")
    return replace(problem, conventions=conventions)


def _zero_based(shards: dict[str, IndexCounts]) -> str:
    """The note on data that has an index of 0. Shards that seem to count from 1 are refused."""
    names = list(shards)
    if suspects := [names[number] for number in beyond_chance(list(shards.values()))]:
        having = {name: each for name, each in shards.items() if any(each.with_zero)}
        found, lacking = (
            IndexCounts.total([shards[name] for name in group]) for group in (having, suspects)
        )
        raise InputError(
            "the shards seem to count their features differently: "
            f"{evidence(first_names(suspects), lacking, first_names(having), found)}. Renumber "
            "the files that count from 1, or those that count from 0; or if all do count from 0, "
            "say so with --index-base 0"
        )
    note = "the data has an index of 0, so all its indices are read as zero-based"
    if without := [name for name, each in shards.items() if each.lacks_zero]:
        note += f", also in {first_names(without)}, where no row has that index"
    return note


def _partition(links: Links, source: Source[Batch], settings: ProblemSettings) -> Problem:
    default_clients = CLIENTS_IN_ONE_PROCESS if isinstance(links, LocalLinks) else links.workers
    clients = settings.clients or default_clients
    check_extent(clients, settings.features)
    block_sizes = _even_blocks(links, clients)
    partition = Partition(source, clients, settings, objective_of(settings).labels)
    _assign(links, block_sizes)
    workers = np.repeat(np.arange(links.workers), block_sizes)
    for batch, owners in partition.batches():
        chunks = Chunk(batch.rows, owners).divide(workers[owners], links.workers)
        links.scatter(Request.ROWS, [chunk.encode() if chunk else NOTHING for chunk in chunks])
    conventions, digest = partition.finish()
    return Problem(source.name, digest.hex(), partition.split, partition.client_rows, conventions)


def _open_shards(
    links: Links, folder: Path, files: Sequence[str], settings: ProblemSettings
) -> Problem:
    """Have each rank read its own files. The server need not see the folder at all."""
    _check_clients(str(folder), len(files), settings)
    _assign(links, _even_blocks(links, len(files)), files)
    return _survey(links, str(folder), files, settings)


def _use_local_rows(links: Links, settings: ProblemSettings) -> Problem:
    """Each matrix that a rank holds is a client, in the order of the ranks."""
    if settings.split is not None:
        raise InputError("split partitions pooled rows, but the clients have their own; omit it")
    ranks = [f"rank {rank}" for rank in range(1, links.workers + 1)]
    places = ["this process"] if isinstance(links, LocalLinks) else ranks
    replies = links.scatter(Request.LOCAL, [encode_json(place) for place in places])
    held = [decode_json(reply) for reply in replies]
    if not all(held):
        place = places[held.index([])]
        raise InputError(f"{place} has no rows; each client rank needs a matrix and its labels")
    names, widths = zip(*(table for tables in held for table in tables), strict=True)
    settings = settings_for_tables(settings, widths)
    name = "the clients' own data"
    _check_clients(name, len(names), settings)
    _assign(links, np.array([len(tables) for tables in held]))
    return _survey(links, name, names, settings)


def _check_clients(name: str, shards: int, settings: ProblemSettings) -> None:
    if settings.clients not in (None, shards):
        raise InputError(
            f"--clients is {settings.clients}, but {name} has {shards} shards, one a client; "
            "leave --clients out"
        )
    check_extent(shards, settings.features)


def _survey(links: Links, name: str, sources: Sequence[str], settings: ProblemSettings) -> Problem:
    """Have each client read its own source, and decide from what they report."""
    labels = objective_of(settings).labels
    request = encode_json([settings.positive_label, labels.must_be_two(settings)])
    surveys = Survey.decode_all(links.gatherv(Request.SURVEY, request, LONGEST_SURVEY).tobytes())
    conventions = decide(name, dict(zip(sources, surveys, strict=True)), settings, labels)
    check_extent(len(sources), conventions.features)
    checksum = hashlib.sha256(b"".join(survey.digest for survey in surveys)).hexdigest()
    return Problem(name, checksum, None, [survey.rows for survey in surveys], conventions)


def _find_shards(links: Links, folder: Path, note: Callable[[str], None]) -> list[str]:
    """The shards that any client rank sees in the folder, in natural order.

    The ranks list the folder twice: by names alone, and then with a look into each file.
    """
    seen = [set(each["shards"]) for each in _list(links, folder, [[]] * links.workers)]
    names = sorted(set().union(*seen), key=natural_order)
    to_open: list[list[str]] = [[] for _ in seen]
    workers = np.repeat(np.arange(links.workers), even_sizes(len(names), links.workers))
    for name, worker in zip(names, workers.tolist(), strict=True):
        # The rank that gets the file if all are shards, unless only another can see it.
        if name not in seen[worker]:
            worker = next(other for other, its_names in enumerate(seen) if name in its_names)
        to_open[worker].append(name)
    listings = _list(links, folder, to_open)
    others = {name: reason for each in listings for name, reason in each["others"].items()}
    # If no file has rows, the reader says so of the first.
    shards = [name for name in names if name not in others] or names
    passed_over = sorted(others.keys() - set(shards), key=natural_order)
    for reason in sorted({others[name] for name in passed_over}):
        listed = first_names(name for name in passed_over if others[name] == reason)
        note(f"passed over in {folder}: {listed}" + (f" ({reason})" if reason else ""))
    if not shards:
        raise InputError(f"{folder} has no shards; --shards needs one LibSVM file for each client")
    return [str(folder / name) for name in shards]


def _list(links: Links, folder: Path, to_open: Sequence[list[str]]) -> list[dict[str, Any]]:
    """Each worker's listing of the folder, given the files that it is to look into."""
    replies = links.scatter(Request.LIST, [encode_json([str(folder), names]) for names in to_open])
    listings = [decode_json(reply) for reply in replies]
    for rank, listing in enumerate(listings, 1):
        if "error" in listing:
            where = "" if all("error" in each for each in listings) else f" on rank {rank}"
            raise InputError(f"cannot list the --shards folder {folder}{where}: {listing['error']}")
    return listings


def _even_blocks(links: Links, clients: int) -> Ints:
    """How many clients each worker gets."""
    if clients < links.workers:
        raise InputError(
            f"there are {links.workers} client ranks but only {clients} clients; "
            f"launch at most {clients + 1} ranks, one of which is the server"
        )
    return even_sizes(clients, links.workers)


def _assign(links: Links, block_sizes: Ints, files: Sequence[str] = ()) -> None:
    """Give each worker a block of consecutive clients."""
    blocks = [range(start, stop) for start, stop in pairwise(starts_of(block_sizes).tolist())]
    links.place_clients(blocks)
    orders = [encode_json([block.start, files[block.start : block.stop]]) for block in blocks]
    links.scatter(Request.ASSIGN, orders)
