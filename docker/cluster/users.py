"""Who the containers run as, so that they can use the host user's files and leave theirs to them.

A rootless engine maps the containers' root to the host's user, and every other user to an id that
owns nothing. So there they run as root, which gives them no more rights than that user has.
"""

import os
from contextlib import suppress
from functools import cache
from pathlib import Path

from .tools import ClusterError, call

_ORDINARY_USER = 1000


@cache
def engine_has(feature: str) -> bool:
    """Whether the engine lists this among its security options."""
    with suppress(ClusterError):  # Not every program called docker has such a list.
        return f"name={feature}" in call("docker", "info", "--format", "{{.SecurityOptions}}")
    return False


def is_rootless() -> bool:
    return engine_has("rootless")


def image_user_id() -> int:
    """That of the image's user `detvr`: the host user's, unless that is root or cannot be had."""
    if is_rootless():  # The host's id may be beyond those that the engine has.
        return _ORDINARY_USER
    return os.getuid() or int(os.environ.get("SUDO_UID", 0)) or _ORDINARY_USER


def user() -> str:
    return "root" if is_rootless() else "detvr"


def hand_over(folder: Path) -> None:
    """Make a folder that the containers' user can write to."""
    folder.mkdir(parents=True, exist_ok=True)
    if os.getuid() == 0 and not is_rootless():
        os.chown(folder, image_user_id(), -1)
