"""Calling Docker and the other programs of the host."""

import hashlib
import os
import shlex
import shutil
import signal
import subprocess
import sys
import tomllib
from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import Any

CHECKOUT = Path(__file__).resolve().parents[2]
BUILD = CHECKOUT / "build" / "image"
PIP = (sys.executable, "-m", "pip")

_LINES_QUOTED = 20


class ClusterError(Exception):
    """A failure that one message explains."""

    exit_status = 1


class UsageError(ClusterError):
    """Bad flags or input."""

    exit_status = 2


def say(text: str) -> None:
    print(f"{'cluster':<11}{text}", file=sys.stderr, flush=True)


def call(*words: object, environment: Mapping[str, str] | None = None) -> str:
    """Run a program and return its output. If it fails, the error quotes its last lines.

    It has a session of its own, so that Ctrl-C reaches only us, and cannot cut a teardown short.
    """
    command = [str(word) for word in words]
    with subprocess.Popen(
        command,
        env=environment,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        errors="replace",
        start_new_session=True,
    ) as process:
        try:
            out, err = process.communicate()
        finally:
            if process.poll() is None:
                os.killpg(process.pid, signal.SIGKILL)
    if process.returncode != 0:
        lines = (out + err).splitlines()[-_LINES_QUOTED:]
        raise ClusterError("\n".join([f"`{shlex.join(command)}` failed:", *lines]))
    return out


def succeeds(*words: object, environment: Mapping[str, str] | None = None) -> bool:
    try:
        call(*words, environment=environment)
    except (ClusterError, FileNotFoundError):
        return False
    return True


def has_engine() -> bool:
    return succeeds("docker", "version")


def has_image(name: str, *filters: str) -> bool:
    return bool(call("docker", "images", "--quiet", *(f"--filter={f}" for f in filters), name))


def project() -> dict[str, Any]:
    return tomllib.loads((CHECKOUT / "pyproject.toml").read_text(encoding="utf-8"))


def digest(ingredients: object) -> str:
    return hashlib.sha256(repr(ingredients).encode()).hexdigest()


@cache
def compose() -> tuple[str, ...]:
    """The Compose command: Docker's plug-in, or else the older program."""
    if succeeds("docker", "compose", "version"):
        return ("docker", "compose")
    if shutil.which("docker-compose"):
        return ("docker-compose",)
    raise ClusterError("neither `docker compose` nor `docker-compose` is installed; install one")
