"""Which files of a folder are shards, and in what order."""

import re
from pathlib import Path

# Hidden files, editors' backups, and what people and file managers leave beside data.
_STRAY = re.compile(
    r"\..*|.*~|.*\.(md|rst|bak)"
    r"|(readme|licen[cs]e|thumbs\.db|desktop\.ini|_success|(md5|sha\d+)sums)(\..*)?",
    re.IGNORECASE | re.DOTALL,
)


def natural_order(name: str) -> tuple[list[str | int], str]:
    """A sort key that puts client2 before client10."""
    pieces = re.split(r"([0-9]+)", name)
    return [int(piece) if place % 2 else piece for place, piece in enumerate(pieces)], name


def list_folder(folder: Path) -> tuple[list[str], list[str]]:
    """The names of the shards in a folder, and of everything else there."""
    shards: list[str] = []
    strays: list[str] = []
    for path in folder.iterdir():
        is_stray = _STRAY.fullmatch(path.name) or path.is_dir()
        (strays if is_stray else shards).append(path.name)
    return shards, strays
