"""The state of a half of the user's method, as bytes for a checkpoint.

The bytes are .npy arrays end to end. The first is JSON text, with an outline of each attribute, and
a placeholder for each of the other arrays. Whatever follows the last is ignored.

What cannot be kept leaves its digest, and a resumed run that finds another is refused.
"""

import io
import json
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from detvr_mpi import parts
from detvr_mpi._utils.arrays import Bytes
from detvr_mpi.errors import InputError
from detvr_mpi.plugins.inventory import Inventory, attributes_of
from detvr_mpi.plugins.loader import PluginRef, class_of
from detvr_mpi.plugins.packing import Packer, UnpackableError, Unpacker, set_attributes

# What the job sets on a half, and sets again when it resumes.
_GIVEN = ("features", "clients", "omega", "number", "_engine")
_GIVEN_WITH_STEPSIZE = (*_GIVEN, "gamma", "stepsize")
# The entry for what was not kept, under a name that no attribute has. Release 0.1.0 wrote none.
_UNKEPT = ""


def _is_plain(value: object) -> bool:
    if isinstance(value, np.ndarray | np.generic):
        return not value.dtype.hasobject
    if type(value) is list:
        return all(map(_is_plain, value))
    return value is None or type(value) in (bool, int, float, str)


def _is_code(value: object) -> bool:
    return callable(value) or isinstance(value, parts.Client | parts.Compressor)


class SharedState:
    """The method's class attributes, globals and closures. They are no one half's to keep."""

    def __init__(self, name: PluginRef) -> None:
        self.name = name
        self.home: str = class_of(name.part).__module__
        self.inventory = self._inventory()
        self._changed: set[str] = set()

    def _inventory(self) -> Inventory:
        return Inventory({"": self.name.part}, self.home)

    def changes(self) -> dict[str, str | None]:
        """The digests of the variables that the run has changed, but for those called `_name`."""
        before, now = self.inventory.digests, self._inventory().digests
        self._changed |= {
            name
            for name in {*before, *now}
            if before.get(name) != now.get(name) and not name.rpartition(".")[2].startswith("_")
        }
        return {name: now.get(name) for name in sorted(self._changed)}

    def confirm(self, changes: Mapping[str, str | None]) -> None:
        """Refuse to resume, unless the variables are as a checkpoint's `changes` has them."""
        for name, digest in changes.items():
            if self.inventory.digests.get(name) != digest:
                raise InputError(
                    f"{self.name} cannot be resumed: the run changed {name or 'the part itself'}, "
                    "and a checkpoint keeps no class attribute, global or shared closure. Make it "
                    "an attribute of self, or begin its name with _ if a resumed run can do "
                    "without it"
                )
        self._changed.update(changes)


class State:
    """The attributes of one half. Make it once the job has set its own on the half."""

    def __init__(self, half: object, shared: SharedState, has_stepsize: bool) -> None:
        self._half, self._shared = half, shared
        names = _GIVEN_WITH_STEPSIZE if has_stepsize else _GIVEN
        self._given = {name: vars(half)[name] for name in names if name in vars(half)}
        self._remade = {f"self.{name}": value for name, value in self._given.items()}
        self._remade["self"] = half
        self._presumed_constant: dict[str, str | None] = {}

    def check(self) -> None:
        """Refuse at once an attribute of a kind that is not allowed, or that was not restored."""
        for key, value in vars(self._half).items():
            is_exempt = key in _GIVEN_WITH_STEPSIZE or key.startswith("_")
            if not (is_exempt or _is_plain(value) or _is_code(value)):
                raise InputError(
                    f"{self._shared.name}: a checkpoint cannot keep {self._title(key)}, of type "
                    f"{type(value).__name__}; use numbers, arrays and lists of them, or call it "
                    f"_{key} if a resumed run can do without it"
                )
        for key, digest in self._presumed_constant.items():
            if self._digest(key) != digest:
                raise InputError(
                    f"{self._shared.name} cannot be resumed: {self._title(key)} changes as it "
                    "runs, and the release that wrote the log did not keep it; begin a new log"
                )

    def save(self, changes: Mapping[str, str | None]) -> Bytes:
        """`changes` are those of the shared state."""
        packer = Packer(self._shared.inventory, self._remade)
        outlines: dict[str, Any] = {}
        unkept = {}
        for key, value in self._attributes().items():
            try:
                outlines[key] = packer.outline(value)
            except UnpackableError as error:
                unkept[key] = None if key.startswith("_") else [str(error), self._digest(key)]
        outlines[_UNKEPT] = {"attributes": unkept, "shared": changes}
        arrays, file = packer.arrays(), io.BytesIO()
        for array in (np.frombuffer(json.dumps(outlines).encode(), np.uint8), *arrays):
            np.save(file, array, allow_pickle=False)
        return np.frombuffer(file.getvalue(), np.uint8)

    def restore(self, saved: Bytes) -> None:
        arrays = _arrays_in(saved)
        outlines = json.loads(next(arrays).tobytes())
        unkept = outlines.pop(_UNKEPT, None)
        unpacker = Unpacker(self._shared.inventory, self._remade, arrays)
        if unkept is not None:
            self._shared.confirm(unkept["shared"])
        try:
            kept = {key: unpacker.filled(outline) for key, outline in outlines.items()}
        except KeyError as error:
            raise InputError(
                f"{self._shared.name} cannot be resumed: its checkpoint holds {error.args[0]}, "
                "which its code no longer names; begin a new log"
            ) from None
        set_attributes(self._half, kept)
        others = [key for key in self._attributes() if key not in kept]
        if unkept is None:
            public = [key for key in others if not key.startswith("_")]
            self._presumed_constant = {key: self._digest(key) for key in public}
            return
        for key, fault in unkept["attributes"].items():
            if fault and (fault[1] is None or fault[1] != self._digest(key)):
                raise InputError(
                    f"{self._shared.name} cannot be resumed: a checkpoint cannot keep the "
                    f"{fault[0]} in {self._title(key)}. Hold its state in numbers and arrays, or "
                    f"call it _{key} if a resumed run can do without it"
                )
        for key in set(others) - set(unkept["attributes"]):
            object.__delattr__(self._half, key)

    def _attributes(self) -> dict[str, Any]:
        """All but those that are as the job gave them."""
        return {
            key: value
            for key, value in attributes_of(self._half).items()
            if key not in self._given or value is not self._given[key]
        }

    def _digest(self, key: str) -> str | None:
        """Of all that an attribute reaches, if that can be looked into."""
        value = attributes_of(self._half).get(key)
        ends = self._shared.inventory.code | self._remade
        inventory = Inventory({"": value}, self._shared.home, ends)
        return "".join(inventory.digests.values()) if inventory.is_complete else None

    def _title(self, key: str) -> str:
        return f"{type(self._half).__name__}.{key}"


def _arrays_in(buffer: Bytes) -> Iterator[NDArray[Any]]:
    file = io.BytesIO(buffer.tobytes())
    while True:
        yield np.load(file, allow_pickle=False)
