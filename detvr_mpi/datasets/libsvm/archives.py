"""Opening a file that may be compressed, which is known by its content and not by its name."""

import bz2
import gzip
import io
import lzma
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

_Decompressor = bz2.BZ2Decompressor | lzma.LZMADecompressor


class _Streams(io.RawIOBase):
    """The content of bzip2 or xz streams that follow each other, as parallel compressors write.

    `bz2.open` and `lzma.open` take a damaged stream after the first for trailing junk, and end the
    file there without a word.
    """

    def __init__(self, file: io.BufferedReader, begin: Callable[[], _Decompressor]) -> None:
        self._file = file
        self._begin = begin
        self._stream = begin()

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        content = b""
        while not content:
            if self._stream.eof:
                if not (packed := self._after_padding(self._stream.unused_data)):
                    return 0
                self._stream = self._begin()
            elif not self._stream.needs_input:
                packed = b""
            elif not (packed := self._file.read(2**16)):
                raise EOFError
            content = self._stream.decompress(packed, len(buffer))
        buffer[: len(content)] = content
        return len(content)

    def _after_padding(self, packed: bytes) -> bytes:
        while not packed.lstrip(b"\0") and (packed := self._file.read(2**16)):
            pass
        return packed.lstrip(b"\0")


@contextmanager
def open_unpacked(file: io.BufferedReader) -> Iterator[io.BufferedReader | gzip.GzipFile]:
    """Reading raises EOFError if an archive is cut off, and its codec's error if it is damaged."""
    head = file.peek(6)
    if head.startswith(b"\x1f\x8b"):
        with gzip.GzipFile(fileobj=file) as content:
            yield content
    elif head.startswith(b"BZh"):
        yield io.BufferedReader(_Streams(file, bz2.BZ2Decompressor))
    elif head.startswith(b"\xfd7zXZ\0"):
        yield io.BufferedReader(_Streams(file, lzma.LZMADecompressor))
    else:
        yield file
