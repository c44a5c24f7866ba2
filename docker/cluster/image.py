"""Building the image, on a public base or on one that is made here."""

import fcntl
import os
from collections.abc import Iterator
from contextlib import contextmanager

from .local_base import LOCAL_BASE, make_base
from .local_layer import stage_layer
from .tools import BUILD, CHECKOUT, call, has_image, say, succeeds
from .users import image_user_id

IMAGE = "detvr-mpi"
PUBLIC_BASE = "debian:bookworm-slim"
LOCAL = "local"


def build_image(base: str | None = None) -> None:
    """Bring the image up to date. `base` is an image's name, LOCAL, or None for what works."""
    BUILD.mkdir(parents=True, exist_ok=True)
    with (BUILD / "lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        base = base or choose_base()
        recipe: list[object]
        if base == LOCAL:
            with _readable_by_all():
                make_base()
                recipe = [stage_layer()]
        else:
            recipe = ["--file", CHECKOUT / "docker" / "Dockerfile", CHECKOUT]
            recipe += ["--build-arg", f"BASE={base}", "--build-arg", f"USER_ID={image_user_id()}"]
        say(f"building the image {IMAGE}")
        call("docker", "build", "--force-rm", "--tag", IMAGE, *recipe)


def choose_base() -> str:
    if has_image(PUBLIC_BASE):
        return PUBLIC_BASE
    if has_image(LOCAL_BASE):
        return LOCAL
    say(f"pulling {PUBLIC_BASE}")
    if succeeds("docker", "pull", PUBLIC_BASE):
        return PUBLIC_BASE
    say(f"{PUBLIC_BASE} cannot be pulled, so the base is made here")
    return LOCAL


@contextmanager
def _readable_by_all() -> Iterator[None]:
    """Files keep their modes in the image, where root owns them and another user reads them."""
    previous = os.umask(0o022)
    try:
        yield
    finally:
        os.umask(previous)
