"""The lines of a file, whatever its compression, encoding and line ends."""

import bz2
import codecs
import gzip
import hashlib
import io
import lzma
import stat
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from detvr_mpi.errors import InputError

MAX_LINE_LENGTH = 64 * 2**20

_ARCHIVES: dict[bytes, Callable[[Path], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ\x00": lzma.open,
}


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    """Turn whatever goes wrong in reading `path` into a refusal that names it."""
    try:
        mode = path.stat().st_mode
        if stat.S_ISDIR(mode):
            raise InputError(f"{path} is a folder; for one file a client, use --shards")
        if not stat.S_ISREG(mode):
            raise InputError(f"{path} is a pipe or a device, which cannot be read twice; save it")
        yield
    except EOFError:
        raise InputError(f"{path} is an archive that is cut off; fetch it again") from None
    except (OSError, zlib.error, lzma.LZMAError) as error:
        # The decompressors raise OSError too, but without a number.
        if isinstance(error, OSError) and error.errno:
            raise InputError(f"cannot read {path}: {error.strerror}") from None
        raise InputError(f"{path} is a damaged archive ({error}); fetch it again") from None


def _encoding(head: bytes) -> str:
    if head.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    zeros = [byte == 0 for byte in head[:4]]
    if zeros == [False, True, False, True]:
        return "utf-16-le"
    if zeros == [True, False, True, False]:
        return "utf-16-be"
    return "utf-8"


def numbered_lines(path: Path) -> Iterator[tuple[int, str]]:
    """Each line with its number, from 1. Bytes that cannot be decoded become U+FFFD."""
    with _reading(path):
        with path.open("rb") as raw:
            head = raw.read(8)
        opener = next((way for magic, way in _ARCHIVES.items() if head.startswith(magic)), None)
        with opener(path) if opener else path.open("rb") as binary:
            encoding = _encoding(binary.peek(4))
            with io.TextIOWrapper(binary, encoding, errors="replace") as text:
                for number, line in enumerate(iter(lambda: text.readline(MAX_LINE_LENGTH), ""), 1):
                    if len(line) == MAX_LINE_LENGTH and not line.endswith("\n"):
                        raise InputError(
                            f"{path}, line {number}: longer than the limit of "
                            f"{MAX_LINE_LENGTH:,} characters"
                        )
                    # Files that were joined end to end have byte-order marks in the middle.
                    yield number, line.lstrip("\ufeff")


def sha256(path: Path) -> bytes:
    """The digest of the file as it is stored."""
    with _reading(path), path.open("rb") as raw:
        return hashlib.file_digest(raw, "sha256").digest()
