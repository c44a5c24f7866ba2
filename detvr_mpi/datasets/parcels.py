"""Rows on their way from the server's pass over a file to the rank that will hold them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from detvr_mpi.arrays import Bytes, Ints
from detvr_mpi.datasets.rows import Rows, starts_of


@dataclass(frozen=True, eq=False)
class Parcel:
    """Some rows, and the client that each belongs to."""

    rows: Rows
    owners: Ints

    def encode(self) -> Bytes:
        rows = self.rows
        counts = np.array([len(rows), len(rows.entries)], np.int64)
        parts = (counts, self.owners, rows.starts, rows.labels, rows.entries, rows.columns)
        return np.concatenate([part.view(np.uint8) for part in parts])

    @staticmethod
    def decode(buffer: Bytes) -> "Parcel":
        count, nonzeros = buffer[:16].view(np.int64)
        ends = 8 * np.cumsum([count, count + 1, count, nonzeros])
        owners, starts, labels, entries, columns = np.split(buffer[16:], ends)
        rows = Rows(
            labels.view(np.float64),
            starts.view(np.int64),
            columns.view(np.int32),
            entries.view(np.float64),
        )
        return Parcel(rows, owners.view(np.int64))


def group_by_client(parcels: Sequence[Parcel]) -> tuple[Rows, Ints]:
    """All the rows, by client and then as they came, and where each client's rows start."""
    owners = np.concatenate([parcel.owners for parcel in parcels])
    rows = Rows.join([parcel.rows for parcel in parcels])
    if (np.diff(owners) < 0).any():
        rows = rows.take(np.argsort(owners, kind="stable"))
    return rows, starts_of(np.bincount(owners - owners.min()))
