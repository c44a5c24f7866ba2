"""The text of a file, whatever its compression, encoding and line ends."""

import codecs
import hashlib
import io
import lzma
import os
import stat
import sys
import zlib
from collections.abc import Generator, Iterator
from contextlib import closing, contextmanager, nullcontext
from pathlib import Path
from typing import Any

import numpy as np

from detvr_mpi.datasets.libsvm.archives import open_unpacked
from detvr_mpi.datasets.limits import MAX_LINE_LENGTH
from detvr_mpi.errors import InputError

# In bytes, roughly.
PASSAGE_LENGTH = 2**20

STANDARD_INPUT = "standard input"

# Runs of whole lines, each with the number of its first line, from 1. They hold their file open,
# so whoever reads them closes them: an error's traceback would keep them until it is collected.
Passages = Generator[tuple[int, bytes], None, None]

# Windows' `copy a + b` ends its result with this.
_CONTROL_Z = b"\x1a"


@contextmanager
def _reading(name: Path | str) -> Iterator[None]:
    """Turn whatever goes wrong in reading into a refusal that names the file."""
    try:
        yield
    except EOFError:
        raise InputError(f"{name} is an archive that is cut off; fetch it again") from None
    except (OSError, zlib.error, lzma.LZMAError) as error:
        # The decompressors raise OSError too, but without a number.
        if isinstance(error, OSError) and error.errno:
            raise InputError(f"cannot read {name}: {error.strerror}") from None
        raise InputError(f"{name} is a damaged archive ({error}); fetch it again") from None


def _status(path: Path, may_be_pipe: bool = False) -> os.stat_result:
    """The status of a file, and a refusal of anything else."""
    with _reading(path):
        status = path.stat()
    if stat.S_ISDIR(status.st_mode):
        raise InputError(
            f"{path} is a folder; name a file, or to train on one file a client, use --shards"
        )
    if not (may_be_pipe or stat.S_ISREG(status.st_mode)):
        raise InputError(f"{path} is a pipe or a device, which cannot be read twice; save it")
    return status


def _wide_encoding(head: bytes) -> str | None:
    """None for UTF-8 and the code pages, which all write a row in the same bytes."""
    if head.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    zeros = [byte == 0 for byte in head[:4]]
    if zeros == [False, True, False, True]:
        return "utf-16-le"
    if zeros == [True, False, True, False]:
        return "utf-16-be"
    return None


def _pieces(file: io.BufferedReader) -> Generator[bytes, None, None]:
    """The text, cut anywhere, with ASCII as single bytes and LF for every kind of line end."""
    with open_unpacked(file) as binary:
        if encoding := _wide_encoding(binary.peek(4)):
            text = io.TextIOWrapper(binary, encoding, errors="replace")
            try:
                while characters := text.read(PASSAGE_LENGTH):
                    yield characters.encode()
            finally:
                text.detach()  # The file is the caller's to close.
            return
        while piece := binary.read(PASSAGE_LENGTH):
            if piece.endswith(b"\r") and binary.peek(1).startswith(b"\n"):
                piece += binary.read(1)
            yield piece.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in piece else piece


def read_passages(path: Path) -> Passages:
    """The text of an ordinary file."""
    _status(path)
    with _reading(path), path.open("rb") as file:
        yield from _passages(file, path)


def stream_passages(path: Path | None) -> Passages:
    """The same for a single pass, so that it may be a pipe. None is standard input."""
    if path is not None:
        _status(path, may_be_pipe=True)
    elif sys.stdin is None:
        raise InputError(f"{STANDARD_INPUT} is closed; name a file, or send rows to it")
    name = path or STANDARD_INPUT
    stream: Any
    with _reading(name), path.open("rb") if path else nullcontext(sys.stdin.buffer) as stream:
        # Through a second buffer, a peek waits for as many bytes as it asks of a slow pipe.
        file = io.BufferedReader(stream)
        try:
            yield from _passages(file, name)
        finally:
            file.detach()


def _passages(file: io.BufferedReader, name: Path | str) -> Passages:
    line = 1
    unfinished = bytearray()
    with closing(_pieces(file)) as pieces:
        for piece in pieces:
            end = piece.rfind(b"\n") + 1
            if len(unfinished) + (piece.find(b"\n") if end else len(piece)) > MAX_LINE_LENGTH:
                raise InputError(
                    f"{name}, line {line}: longer than the limit of {MAX_LINE_LENGTH:,} bytes"
                )
            if end:
                passage = b"".join([unfinished, memoryview(piece)[:end]])
                yield line, passage.removeprefix(codecs.BOM_UTF8)
                # This is several times as fast as bytes.count.
                line += int(np.count_nonzero(np.frombuffer(piece, np.uint8) == ord("\n")))
                unfinished.clear()
            unfinished += piece[end:]
    if unfinished:
        yield line, bytes(unfinished).removeprefix(codecs.BOM_UTF8).removesuffix(_CONTROL_Z)


def stamp(path: Path) -> tuple[int, int, int]:
    """Something that changes when the file is written to or replaced."""
    status = _status(path)
    return status.st_ino, status.st_size, status.st_mtime_ns


def sha256(path: Path) -> bytes:
    """The digest of the file as it is stored."""
    _status(path)
    with _reading(path), path.open("rb") as raw:
        return hashlib.file_digest(raw, "sha256").digest()
