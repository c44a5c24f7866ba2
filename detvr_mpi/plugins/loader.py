"""Finding the user's part, in their file or in their hands."""

import copy
import hashlib
import inspect
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from types import ModuleType
from typing import Any, Self

from detvr_mpi import parts
from detvr_mpi.errors import InputError
from detvr_mpi.plugins.guards import user_code

#: The settings that can name a part, and the class that it must have.
BASES: dict[str, type] = {
    "objective": parts.Objective,
    "compressor": parts.Compressor,
    "method": parts.Method,
}

_being_loaded: set[Path] = set()


class PluginRef(str):
    """A setting's text, which carries the part that it names and a checksum of its code.

    Only `Loader` and `refer_to` make one, from what the user has given to this job. Text from a
    log stays plain, so nothing can run it.
    """

    part: Any
    checksum: str
    is_in_file: bool
    #: On the server, the `digests.of_part`. On a worker, those of each client's objective.
    digests: list[dict[str, str | None]]

    @classmethod
    def of(cls, text: str, part: Any, checksum: str, is_in_file: bool) -> Self:
        reference = cls(text)
        reference.part, reference.checksum, reference.is_in_file = part, checksum, is_in_file
        reference.digests = []
        return reference

    @property
    def name(self) -> str:
        """The text without its file, and fit to be part of a path."""
        return self.rpartition(":")[2] if self.is_in_file else self.replace("/", "_")

    def __deepcopy__(self, _: object) -> str:
        """`dataclasses.asdict` gives the text alone."""
        return str(self)


def short_name(setting: str) -> str:
    return setting.name if isinstance(setting, PluginRef) else setting


def is_part(value: object, base: type) -> bool:
    return issubclass(value, base) if isinstance(value, type) else isinstance(value, base)


def class_of(part: Any) -> Any:
    return part if isinstance(part, type) else type(part)


def instance_of(part: Any, name: str, **given: object) -> Any:
    """A new instance of a class, or a copy of an instance, with these attributes set."""
    with user_code(name):
        instance = part() if isinstance(part, type) else copy.deepcopy(part)
    vars(instance).update(given)
    return instance


def refer_to(part: Any) -> PluginRef:
    """A class is called by its name, and an instance by its plain attributes too."""
    kind, source = class_of(part), ""
    with suppress(OSError, TypeError):  # A class that was typed at a prompt has no source.
        source = inspect.getsource(kind)
    attributes = {} if part is kind else vars(part)
    listed = ", ".join(
        f"{name}={value!r}"
        for name, value in attributes.items()
        if isinstance(value, str | int | float) and not name.startswith("_")
    )
    text = f"{kind.__name__}({listed})" if listed else kind.__name__
    return PluginRef.of(text, part, _checksum(source.encode()), is_in_file=False)


def names_a_file(text: str) -> bool:
    return text.rpartition(":")[0].endswith(".py") or text.endswith(".py")


class Loader:
    """Runs each file of a job once, so that an edit while the job runs has no effect on it."""

    def __init__(self) -> None:
        self._files: dict[Path, tuple[ModuleType, str]] = {}

    def load(self, setting: str, text: str, expected: str | None = None) -> PluginRef:
        """The part that `FILE.py:NAME` names. A file without the `expected` checksum is not run."""
        file, _, name = (f"{text}:" if text.endswith(".py") else text).rpartition(":")
        asked, base = f"--{setting} {text}", BASES[setting]
        if not names_a_file(text):
            raise InputError(f"{asked} must have the form FILE.py:NAME")
        path = Path(os.path.realpath(os.path.expanduser(file)))  # noqa: PTH111
        if path not in self._files:
            try:
                source = path.read_bytes()
            except OSError as error:
                raise InputError(f"{asked}: cannot read {file}: {error.strerror}") from None
            if expected not in (None, _checksum(source)):
                raise InputError(f"{asked}: {file} differs from the server's")
            self._files[path] = _execute(source, path, file), _checksum(source)
        module, checksum = self._files[path]
        defined = {key: value for key, value in vars(module).items() if value is not base}
        if not is_part(defined.get(name), base):
            fitting = [key for key, value in defined.items() if is_part(value, base)]
            choice = f"choose from {', '.join(f'{file}:{key}' for key in fitting)}"
            raise InputError(
                f"{asked} names no detvr_mpi.parts.{base.__name__}; "
                + (choice if fitting else "derive a class from that")
            )
        return PluginRef.of(text, defined[name], checksum, is_in_file=True)


def _checksum(source: bytes) -> str:
    return hashlib.sha256(source).hexdigest()


def _execute(source: bytes, path: Path, file: str) -> ModuleType:
    """Run the very bytes that have the checksum, and leave no __pycache__ for them."""
    module = ModuleType(f"detvr_own_{_checksum(os.fsencode(path))[:16]}")
    module.__file__ = str(path)
    sys.modules[module.__name__] = module  # dataclasses and inspect look for it there.
    with _loading(path, file), user_code(file):
        exec(compile(source, path, "exec"), vars(module))
    return module


@contextmanager
def _loading(path: Path, file: str) -> Iterator[None]:
    """As for a script, the file's imports find its neighbours."""
    if path in _being_loaded:
        raise InputError(
            f"{file} starts a job that loads {file} again; "
            'put that call under if __name__ == "__main__"'
        )
    _being_loaded.add(path)
    sys.path.insert(0, str(path.parent))
    try:
        yield
    finally:
        sys.path.remove(str(path.parent))
        _being_loaded.remove(path)
