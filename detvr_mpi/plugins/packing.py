"""A user's values as JSON and arrays, and back. Nothing is pickled.

Values that were one object, and arrays that shared memory, come back so. Code is stored by its name
in the part's `Inventory`, so a log can bring in none that the part does not itself name.
"""

from collections import Counter, deque
from collections.abc import Iterator, Mapping
from functools import partial
from types import CellType, FunctionType, MemberDescriptorType, MethodType
from typing import Any

import numpy as np
from numpy.typing import NDArray

from detvr_mpi.plugins.inventory import Inventory, attributes_of

_PLAIN = (type(None), bool, int, float, str)
# The classes of libraries that add nothing to an instance's attributes.
_BARE_MODULES = ("abc", "typing", "detvr_mpi.parts")


class UnpackableError(Exception):
    """Its text is the name of the type that stood in the way."""


class Packer:
    """`given` has objects that the job makes again, by name."""

    def __init__(self, inventory: Inventory, given: Mapping[str, object]) -> None:
        self._inventory = inventory
        self._names = {id(each): name for name, each in {**inventory.code, **given}.items()}
        self._bodies = {
            id(each[0]): name for name, each in inventory.code.items() if type(each) is tuple
        }
        self._numbers: dict[int, tuple[int, object]] = {}
        self._arrays: list[tuple[dict[str, Any], Any]] = []

    def outline(self, value: object) -> Any:
        """What JSON can hold of it. After an `UnpackableError`, it is as if it was never given."""
        numbered, arrays = len(self._numbers), len(self._arrays)
        try:
            return self._outline(value)
        except (UnpackableError, RecursionError) as error:
            while len(self._numbers) > numbered:
                self._numbers.popitem()
            del self._arrays[arrays:]
            if isinstance(error, RecursionError):
                raise UnpackableError(type(value).__name__) from None
            raise

    def arrays(self) -> list[NDArray[Any]]:
        """The arrays of all the outlines, in order. Call it once, before those are written."""
        owners = [_owner(array) for _, array in self._arrays]
        counts, places, stored = Counter(map(id, owners)), dict[int, int](), []
        for (outline, array), owner in zip(self._arrays, owners, strict=True):
            is_view = isinstance(array, np.ndarray) and array.size and owner.flags.forc
            if counts[id(owner)] == 1 or not is_view:
                stored.append(array)
                continue
            if id(owner) not in places:
                places[id(owner)] = len(places)
                stored.append(owner.ravel("K").view(np.uint8))
            offset = array.ctypes.data - owner.ctypes.data
            outline["view"] = [places[id(owner)], array.shape, offset, array.strides]
            stored.append(np.empty(0, array.dtype))
        return stored

    def _outline(self, value: Any) -> Any:
        kind, each = type(value), self._outline
        if kind in _PLAIN:
            return value
        if id(value) in self._names:
            return {"named": self._names[id(value)]}
        # These cannot be changed, so it does not matter which of them are one object.
        if kind is tuple:
            return {"tuple": [*map(each, value)]}
        if kind is MethodType:
            return {"method": [each(value.__func__), each(value.__self__)]}
        if kind is bytes:
            return {"bytes": value.hex()}
        if id(value) in self._numbers:
            return {"same": self._numbers[id(value)][0]}
        self._numbers[id(value)] = len(self._numbers), value
        if kind in (np.ndarray, np.memmap) or isinstance(value, np.generic):
            if not value.dtype.hasobject:
                self._arrays.append(({"is_scalar": isinstance(value, np.generic)}, value))
                return self._arrays[-1][0]
        elif kind is list:
            return [*map(each, value)]
        elif kind is dict:
            return {"dict": [[each(key), each(item)] for key, item in value.items()]}
        elif kind is deque:
            return {"deque": [value.maxlen, [*map(each, value)]]}
        elif kind is np.random.Generator and type(value.bit_generator) is np.random.PCG64:
            bits: Any = value.bit_generator
            if isinstance(bits.seed_seq, np.random.SeedSequence):
                return {"generator": [each(bits.seed_seq.state), bits.state]}
        elif kind is partial:
            return {"partial": each((value.func, value.args, value.keywords, vars(value)))}
        elif kind is FunctionType and id(value.__code__) in self._bodies:
            return self._function(value)
        elif id(kind) in self._names and all(map(self._is_bare, kind.__mro__[:-1] or [kind])):
            return {"object": [self._names[id(kind)], each(attributes_of(value))]}
        raise UnpackableError(kind.__name__)

    def _function(self, function: FunctionType) -> Any:
        """A function needs its cells before they can be filled, as they may hold the function."""
        cells = function.__closure__ or ()
        fresh = [cell for cell in cells if id(cell) not in self._numbers]
        for cell in fresh:
            self._numbers[id(cell)] = len(self._numbers), cell
        numbers = [self._numbers[id(cell)][0] for cell in cells]
        try:
            contents = tuple(cell.cell_contents for cell in fresh)
        except ValueError:
            raise UnpackableError("function") from None
        rest = contents, function.__defaults__, function.__kwdefaults__, vars(function)
        body = self._bodies[id(function.__code__)]
        return {"function": [body, len(fresh), numbers, self._outline(rest)]}

    def _is_bare(self, kind: type) -> bool:
        return self._inventory.is_users(kind) or kind.__module__ in _BARE_MODULES


def _owner(array: Any) -> Any:
    while isinstance(array.base, np.ndarray):
        array = array.base
    return array


class Unpacker:
    """Give it the outlines in the order in which they were made."""

    def __init__(
        self, inventory: Inventory, given: Mapping[str, object], arrays: Iterator[NDArray[Any]]
    ) -> None:
        self._named: dict[str, Any] = {**inventory.code, **given}
        self._arrays = arrays
        self._made: list[Any] = []
        self._owners: list[NDArray[Any]] = []

    def filled(self, outline: Any) -> Any:
        each, made = self.filled, self._numbered
        match outline:
            case list():
                (value := made([])).extend(map(each, outline))
            case {"view": [owner, shape, offset, strides]}:
                if owner == len(self._owners):
                    self._owners.append(next(self._arrays))
                dtype, memory = next(self._arrays).dtype, self._owners[owner]
                value = made(np.ndarray(shape, dtype, memory, offset, strides))
            case {"is_scalar": is_scalar}:
                value = made(next(self._arrays)[()] if is_scalar else next(self._arrays))
            case {"named": name}:
                value = self._named[name]
            case {"same": number}:
                value = self._made[number]
            case {"tuple": items}:
                value = tuple(map(each, items))
            case {"method": [function, instance]}:
                value = MethodType(each(function), each(instance))
            case {"bytes": digits}:
                value = bytes.fromhex(digits)
            case {"dict": pairs}:
                (value := made({})).update((each(key), each(item)) for key, item in pairs)
            case {"deque": [longest, items]}:
                (value := made(deque(maxlen=longest))).extend(map(each, items))
            case {"generator": [seeds, state]}:
                place = len(self._made)
                made(None)
                bits = np.random.PCG64(np.random.SeedSequence(**each(seeds)))
                bits.state = state
                value = self._made[place] = np.random.Generator(bits)
            case {"partial": state}:
                (value := made(partial(print))).__setstate__(each(state))
            case {"function": [body, count, numbers, rest]}:
                value = self._function(body, count, numbers, rest)
            case {"object": [name, attributes]}:
                value = made(object.__new__(self._named[name]))
                set_attributes(value, each(attributes))
            case _:
                value = outline
        return value

    def _function(self, body: str, count: int, numbers: list[int], rest: Any) -> FunctionType:
        place = len(self._made)
        self._made.append(None)
        fresh = [self._numbered(CellType()) for _ in range(count)]
        code, space = self._named[body]
        cells = tuple(self._made[number] for number in numbers)
        function = self._made[place] = FunctionType(code, space, closure=cells)
        contents, function.__defaults__, function.__kwdefaults__, attributes = self.filled(rest)
        vars(function).update(attributes)
        for cell, value in zip(fresh, contents, strict=True):
            cell.cell_contents = value
        return function

    def _numbered(self, value: Any) -> Any:
        self._made.append(value)
        return value


def set_attributes(instance: object, attributes: Mapping[str, object]) -> None:
    """Set what `attributes_of` gave, past any `__setattr__` or property."""
    for name, value in attributes.items():
        slot = getattr(type(instance), name, None)
        if isinstance(slot, MemberDescriptorType):
            slot.__set__(instance, value)
        else:
            vars(instance)[name] = value
