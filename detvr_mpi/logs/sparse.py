"""A sparse vector as a dataset that any HDF5 reader sees as dense.

The dataset is chunked and has the gzip filter, and its chunks of zeros are not stored. Only one
chunk at a time is written out in memory.
"""

import hashlib
import zlib
from itertools import pairwise

import h5py
import numpy as np

from detvr_mpi._utils.arrays import Floats, Ints, SparseVector

# In entries. A chunk of 512 kB fits the cache of 1 MB that HDF5 gives a reader.
_CHUNK = 2**16
# On long runs of zeros, zlib's default level takes three times as long, to write and to read.
_GZIP_LEVEL = 1
# This attribute marks such a dataset, and tells a save whether the vector has changed.
_CHECKSUM = "nonzeros_checksum"


def write_sparse(group: h5py.Group, path: str, vector: SparseVector) -> None:
    """Store the vector in place of whatever is at `path`, unless that is the same vector."""
    values = np.asarray(vector.values, np.float64)
    kept = _nonzeros(values)
    indices, values = np.asarray(vector.indices, np.int64)[kept], values[kept]
    content = np.append(indices, len(vector)).tobytes() + values.tobytes()
    checksum = np.bytes_(hashlib.sha256(content).hexdigest())
    if path in group:
        if group[path].attrs.get(_CHECKSUM) == checksum:
            return
        del group[path]
    size = min(len(vector), _CHUNK)
    dataset = group.create_dataset(
        path, (len(vector),), np.float64, chunks=(size,), compression=_GZIP_LEVEL
    )
    dataset.attrs[_CHECKSUM] = checksum
    numbers, places = np.divmod(indices, size)
    firsts = np.flatnonzero(np.diff(numbers, prepend=-1))
    for start, stop in pairwise([*firsts, len(indices)]):
        chunk = np.zeros(size)
        chunk[places[start:stop]] = values[start:stop]
        packed = zlib.compress(chunk.data, _GZIP_LEVEL)
        dataset.id.write_direct_chunk((numbers[start] * size,), packed)


def is_sparse(dataset: h5py.Dataset) -> bool:
    """Whether `write_sparse` made the dataset, and no tool has given it other filters since."""
    return (
        _CHECKSUM in dataset.attrs
        and dataset.compression == "gzip"
        and dataset.id.get_create_plist().get_nfilters() == 1
    )


def read_sparse(dataset: h5py.Dataset) -> SparseVector:
    """The entries that are not zero. HDF5 unpacks each stored chunk, and so checks it."""
    (length,), (size,) = dataset.shape, dataset.chunks
    stored = map(dataset.id.get_chunk_info, range(dataset.id.get_num_chunks()))
    indices, values = [np.empty(0, np.int64)], [np.empty(0)]
    for start in sorted(each.chunk_offset[0] for each in stored):
        chunk = dataset[start : start + size]
        places = _nonzeros(chunk)
        indices.append(start + places)
        values.append(chunk[places])
    return SparseVector(length, np.concatenate(indices), np.concatenate(values))


def _nonzeros(values: Floats) -> Ints:
    """By their bits, so that −0.0 comes back as it was."""
    return np.flatnonzero(values.view(np.uint64) != 0)
