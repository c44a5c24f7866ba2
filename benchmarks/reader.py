"""Reading generated LibSVM files into arrays, against scikit-learn's `load_svmlight_file`."""

import argparse
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from sklearn.datasets import load_svmlight_file

from benchmarks.timing import compare
from detvr_mpi.datasets.libsvm.reader import read_batches
from detvr_mpi.datasets.rows import Rows

# Features, entries in a row, and the format of a value.
KINDS = {
    "binary": (300, 14, "1"),
    "six digits": (50_000, 75, "{:.6g}"),
    "seventeen digits": (50_000, 75, "{:.17g}"),
}


def random_rows(count: int, features: int, length: int, value_format: str) -> bytes:
    """LibSVM text with one entry from each of `length` equal spans of the features."""
    random = np.random.default_rng(0)
    span = features // length
    indices = random.integers(span, size=(count, length)) + span * np.arange(length) + 1
    values = random.normal(scale=length**-0.5, size=(count, length))
    pair = f" {{}}:{value_format}".format
    lines = [
        label + "".join(map(pair, *row)) + "\n"
        for label, *row in zip(
            random.choice(["+1", "-1"], count), indices.tolist(), values.tolist(), strict=True
        )
    ]
    return "".join(lines).encode()


def write_repeated(path: Path, block: bytes, times: int) -> None:
    """Formatting numbers is far slower than reading them, so a large file repeats a block."""
    with path.open("wb") as file:
        file.writelines([block] * times)


def read(path: Path) -> Rows:
    return Rows.join([batch.rows for batch in read_batches(path)])


def assert_read_alike(path: Path) -> None:
    rows, (matrix, labels) = read(path), load_svmlight_file(path, zero_based=True)
    np.testing.assert_array_equal(rows.labels, labels)
    np.testing.assert_array_equal(rows.starts, matrix.indptr)
    np.testing.assert_array_equal(rows.columns, matrix.indices)
    np.testing.assert_array_equal(rows.entries, matrix.data)


def cpu_seconds(reader: Callable[[Path], object], path: Path) -> float:
    began = time.process_time()
    reader(path)
    return time.process_time() - began


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--megabytes", type=float, default=100)
    parser.add_argument("--repeats", type=int, default=3)
    flags = parser.parse_args()
    for kind, (features, length, value_format) in KINDS.items():
        block = random_rows(200_000 // length, features, length, value_format)
        with TemporaryDirectory() as folder:
            path = Path(folder, "rows.svm")
            path.write_bytes(block)
            assert_read_alike(path)
            write_repeated(path, block, max(1, round(flags.megabytes * 1e6 / len(block))))
            print(f"\n{kind}, {path.stat().st_size / 1e6:.0f} MB\n")
            readers = {"detvr-mpi": read, "scikit-learn": load_svmlight_file}
            contenders = {name: partial(cpu_seconds, way, path) for name, way in readers.items()}
            compare(contenders, flags.repeats, "CPU seconds")


if __name__ == "__main__":
    main()
