"""Where a figure goes. It replaces an earlier figure of ours, and no other file."""

import os
from pathlib import Path

from detvr_mpi._utils.atomic_write import staged_file
from detvr_mpi.errors import InputError, JobError

CREATOR = "detvr-mpi figure"
# Each format, with the metadata that signs a figure. Without a date, a redrawn file is the same.
METADATA: dict[str, dict[str, str | None]] = {
    "png": {"Software": CREATOR},
    "pdf": {"Creator": CREATOR, "CreationDate": None},
    "svg": {"Creator": CREATOR, "Date": None},
}
_HEAD_SIZE = 2048


def format_of(path: Path) -> str:
    return path.suffix[1:].lower()


def check_figure_path(path: str | os.PathLike[str]) -> None:
    """Refuse a path that a figure cannot or must not be written to. Nothing is touched."""
    path = Path(path)
    if format_of(path) not in METADATA:
        raise InputError(f"the figure's name is {path}, but it must end in .png, .pdf or .svg")
    try:
        target = path.resolve()
        if target.exists() and not _is_ours_or_empty(target):
            raise InputError(
                f"{path} exists and is not a figure that detvr drew, so it is kept; "
                "choose another name"
            )
        folder = next(folder for folder in target.parents if folder.exists())
    except (OSError, RuntimeError) as error:
        raise InputError(_cannot_write(path, error)) from None
    if not (folder.is_dir() and os.access(folder, os.W_OK | os.X_OK)):
        raise InputError(_cannot_write(path, f"{folder} is not a writable folder"))


def write_figure(path: Path, content: bytes) -> None:
    """Put a figure at `path`, whole or not at all."""
    check_figure_path(path)
    try:
        with staged_file(path.resolve()) as draft:
            draft.write_bytes(content)
    except OSError as error:
        raise JobError(_cannot_write(path, error)) from None


def _is_ours_or_empty(path: Path) -> bool:
    if not path.is_file():
        return False
    signature = CREATOR.encode()
    with path.open("rb") as file:
        head = file.read(_HEAD_SIZE)
        if head.startswith(b"%PDF"):
            # A paper that embeds our figure may quote its creator, but names its own last.
            return (head + file.read()).rpartition(b"/Creator")[2].startswith(b" (" + signature)
    return not head or (head.startswith((b"\x89PNG", b"<?xml")) and signature in head)


def _cannot_write(path: Path, cause: object) -> str:
    return f"cannot write the figure {path}: {getattr(cause, 'strerror', None) or cause}"
