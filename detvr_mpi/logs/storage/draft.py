"""Changes to a file that are held in memory, so that HDF5 never meets a failing disk."""

import io
import os
from collections.abc import Iterator
from typing import Any

PAGE = 4096


class Draft(io.RawIOBase):
    """A file object that starts as the open file `base`, or empty, and never writes to it."""

    def __init__(self, base: int | None) -> None:
        self._base = base
        self.size = 0 if base is None else os.fstat(base).st_size
        self._position = 0
        self._pages: dict[int, bytes] = {}

    @property
    def changed(self) -> set[int]:
        """The numbers of the pages that may differ from the base."""
        return set(self._pages)

    def page(self, number: int) -> bytes:
        """A whole page, with zeros where nothing was ever written."""
        if number in self._pages:
            return self._pages[number]
        stored = b"" if self._base is None else os.pread(self._base, PAGE, number * PAGE)
        return stored.ljust(PAGE, b"\0")

    def readinto(self, buffer: Any) -> int:
        view = memoryview(buffer).cast("B")
        for number, in_page, in_buffer in self._advance(len(view)):
            view[in_buffer] = self.page(number)[in_page]
        return len(view)

    def write(self, buffer: Any) -> int:
        view = memoryview(buffer).cast("B")
        for number, in_page, in_buffer in self._advance(len(view)):
            old = self.page(number)
            new = old[: in_page.start] + view[in_buffer] + old[in_page.stop :]
            if new != old:
                self._pages[number] = new
        self.size = max(self.size, self._position)
        return len(view)

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        origins = {os.SEEK_SET: 0, os.SEEK_CUR: self._position, os.SEEK_END: self.size}
        self._position = origins[whence] + offset
        return self._position

    def truncate(self, size: int | None = None) -> int:
        self.size = self._position if size is None else size
        return self.size

    def _advance(self, length: int) -> Iterator[tuple[int, slice, slice]]:
        """Move on by `length` bytes, giving each page met, its part, and that of the buffer."""
        done = 0
        while done < length:
            number, start = divmod(self._position, PAGE)
            step = min(PAGE - start, length - done)
            yield number, slice(start, start + step), slice(done, done + step)
            self._position += step
            done += step


def pages_in(size: int) -> int:
    return -(-size // PAGE)
