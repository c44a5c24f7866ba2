"""Files and folders that appear whole or not at all: they are written under a hidden name."""

import errno
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


def _draft_in(folder: Path) -> Path:
    # Unlike those of tempfile, what is made under this name gets the user's usual permissions.
    folder.mkdir(parents=True, exist_ok=True)
    return folder / f".detvr-{os.urandom(8).hex()}.part"


@contextmanager
def staged_file(path: Path) -> Iterator[Path]:
    """A name to write to. The file becomes `path` if the block ends well, and is removed if not."""
    draft = _draft_in(path.parent)
    try:
        yield draft
        with draft.open("rb") as file:
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


@contextmanager
def staged_folder(path: Path) -> Iterator[Path]:
    """A folder to fill. If the block ends well, `path`, which must be new or empty, gets it all."""
    # A folder that exists may be a mount point or someone's working folder, so it must stay.
    is_there = path.is_dir()
    draft = _draft_in(path if is_there else path.parent)
    draft.mkdir()
    try:
        yield draft
        if is_there:
            _move_up(draft)
        else:
            draft.rename(path)  # This refuses to replace a file, or a folder that holds any.
    finally:
        shutil.rmtree(draft, ignore_errors=True)


def _move_up(draft: Path) -> None:
    folder = draft.parent
    if list(folder.iterdir()) != [draft]:
        raise OSError(errno.ENOTEMPTY, os.strerror(errno.ENOTEMPTY))
    names = [file.name for file in draft.iterdir()]
    try:
        for name in names:
            (draft / name).rename(folder / name)
    except BaseException:
        for name in names:
            (folder / name).unlink(missing_ok=True)
        raise
