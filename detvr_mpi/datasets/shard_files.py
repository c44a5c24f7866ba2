"""Writing a partition as a folder of shards, which `--shards` reads back to the same rows."""

from collections import defaultdict
from pathlib import Path

from detvr_mpi._utils.atomic_write import staged_folder
from detvr_mpi.datasets.conventions import Conventions
from detvr_mpi.datasets.libsvm.reader import TextBatch
from detvr_mpi.datasets.partition import Partition
from detvr_mpi.errors import InputError

# Lines wait until there are so many bytes of them. Then the shards take theirs, one file at a time.
BACKLOG = 32 * 2**20


def shard_name(client: int) -> str:
    """Files count from 1, as the ranks of the clients do."""
    return f"client{client + 1}.svm"


def check_vacant(folder: Path) -> None:
    try:
        is_taken = folder.exists() and (not folder.is_dir() or any(folder.iterdir()))
    except OSError as error:
        raise _unwritable(folder, error) from None
    if is_taken:
        raise InputError(f"--out {folder} is already in use; give a new folder, or an empty one")


def write_shards(partition: Partition[TextBatch], folder: Path) -> Conventions:
    """Copy each row's line to its client's file. The folder gets all the files or none."""
    try:
        with staged_folder(folder) as draft:
            waiting: defaultdict[int, bytearray] = defaultdict(bytearray)
            size = 0
            for batch, owners in partition.batches():
                for owner, line in zip(owners.tolist(), batch.written(), strict=True):
                    waiting[owner] += line + b"\n"
                size += len(batch.text)
                if size >= BACKLOG:
                    _append(draft, waiting)
                    size = 0
            _append(draft, waiting)
            return partition.finish()[0]
    except OSError as error:
        raise _unwritable(folder, error) from None


def _append(folder: Path, waiting: dict[int, bytearray]) -> None:
    while waiting:
        client, lines = waiting.popitem()
        with (folder / shard_name(client)).open("ab") as file:
            file.write(lines)


def _unwritable(folder: Path, error: OSError) -> InputError:
    return InputError(f"cannot write shards to {folder}: {error.strerror}; none were written")
