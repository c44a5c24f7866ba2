"""A LibSVM file like a text collection: a few features are common, and most are rare."""

from pathlib import Path

import numpy as np

from detvr_mpi._utils.arrays import Bytes, Ints

ROW_LENGTH = 50

_BATCH_ROWS = 20_000


def write_rows(path: Path, rows: int, features: int) -> None:
    """Each row has one entry in each of 50 bands of features. A noisy linear model labels it."""
    random = np.random.default_rng(0)
    truth = random.normal(size=features)
    growth = np.geomspace(1, features - ROW_LENGTH + 1, ROW_LENGTH + 1).round().astype(int)
    edges = growth + np.arange(ROW_LENGTH + 1)
    with path.open("wb") as file:
        for start in range(0, rows, _BATCH_ROWS):
            shape = min(_BATCH_ROWS, rows - start), ROW_LENGTH
            columns = random.integers(edges[:-1], edges[1:], shape)
            values = random.integers(1, 100, shape)
            labels = (truth[columns - 1] * values / 100).sum(1) > random.logistic(size=shape[0])
            index = _digits(columns, len(str(features)))
            pairs = [_text(b" ", shape), index, _text(b":0.", shape), _digits(values, 2)]
            body = np.concatenate(pairs, axis=-1).reshape(shape[0], -1)
            lines = [_digits(labels.astype(int), 1), body, _text(b"\n", shape[:1])]
            file.write(np.concatenate(lines, axis=-1).tobytes())


def _digits(numbers: Ints, width: int) -> Bytes:
    powers = 10 ** np.arange(width - 1, -1, -1, dtype=np.int32)
    return (numbers.astype(np.int32)[..., None] // powers % 10 + ord("0")).astype(np.uint8)


def _text(letters: bytes, shape: tuple[int, ...]) -> Bytes:
    return np.broadcast_to(np.frombuffer(letters, np.uint8), (*shape, len(letters)))
