"""The text of a file, whatever its compression, encoding and line ends."""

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
from typing import Any, TextIO

from detvr_mpi.errors import InputError

# In characters.
PASSAGE_LENGTH = 2**20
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
    return "utf-8-sig"


@contextmanager
def _open_text(path: Path) -> Iterator[TextIO]:
    with path.open("rb") as raw:
        head = raw.read(8)
    opener = next((way for magic, way in _ARCHIVES.items() if head.startswith(magic)), None)
    with opener(path) if opener else path.open("rb") as binary:
        encoding = _encoding(binary.peek(4))
        with io.TextIOWrapper(binary, encoding, errors="replace") as text:
            yield text


def read_passages(path: Path) -> Iterator[tuple[int, str]]:
    """The text as runs of whole lines, each with the number of its first line, from 1.

    Every kind of line end becomes LF, and bytes that cannot be decoded become U+FFFD.
    """
    line = 1
    with _reading(path), _open_text(path) as text:
        while passage := text.read(PASSAGE_LENGTH):
            unfinished = len(passage) - passage.rfind("\n") - 1
            rest = text.readline(MAX_LINE_LENGTH + 1 - unfinished)
            newlines = passage.count("\n")
            if unfinished + len(rest.removesuffix("\n")) > MAX_LINE_LENGTH:
                raise InputError(
                    f"{path}, line {line + newlines}: longer than the limit of "
                    f"{MAX_LINE_LENGTH:,} characters"
                )
            yield line, passage + rest
            line += newlines + 1


def sha256(path: Path) -> bytes:
    """The digest of the file as it is stored."""
    with _reading(path), path.open("rb") as raw:
        return hashlib.file_digest(raw, "sha256").digest()
