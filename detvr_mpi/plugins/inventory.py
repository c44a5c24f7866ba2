"""The data and the code that a user's values reach, with digests that tell when they change.

A digest is the same in every process, and wherever the user's files lie.
"""

import builtins
import copyreg
import dis
import hashlib
import inspect
import os
import sys
from collections import deque
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import suppress
from functools import cache, cached_property
from pathlib import PurePath
from types import CodeType, FunctionType, MemberDescriptorType, MethodType, ModuleType
from typing import Any

import numpy as np

from detvr_mpi.plugins.guards import LIBRARIES, PACKAGE

_DIGEST_LENGTH = 16
_ATOMS = (type(None), bool, int, float, complex, str, bytes)


def attributes_of(instance: object) -> dict[str, Any]:
    """Its attributes, those in slots included."""
    found = dict(getattr(instance, "__dict__", {}))
    for kind in type(instance).__mro__:
        for name, slot in vars(kind).items():
            if isinstance(slot, MemberDescriptorType) and not name.startswith("__"):
                with suppress(AttributeError):
                    found[name] = slot.__get__(instance)
    return found


def is_full_path(value: object) -> bool:
    return isinstance(value, str | PurePath) and str(value).startswith(os.sep)


class Inventory:
    """`roots`, and the class attributes, globals and closures of the user's code among them.

    `home` is the module of the user's part, which is theirs even if it is installed as a library.
    The walk does not enter the objects in `ends`, which go by their names there.
    """

    def __init__(
        self, roots: Mapping[str, object], home: str, ends: Mapping[str, object] | None = None
    ) -> None:
        #: Of each root, and of each variable that they reach, by its name.
        self.digests = dict.fromkeys(roots, "")
        #: The variables that are no input: records and caches, and paths, as files may move.
        self.incidental: set[str] = set()
        #: The classes, functions, bodies of functions and user's objects that the code names.
        self.code: dict[str, Any] = {}
        #: Whether all could be looked into, which a generator or an open file cannot.
        self.is_complete = True
        self._home = home
        self._known = {id(end): (end, name) for name, end in (ends or {}).items()}
        self._listed: set[int] = set()
        self._names: dict[object, str] = {}
        self._waiting = deque(roots.items())
        while self._waiting:
            name, value = self._waiting.popleft()
            self.digests[name] = self._digest(value)

    def is_users(self, kind: type) -> bool:
        return self._is_users_module(getattr(kind, "__module__", None) or "builtins")

    def _is_users_module(self, name: str) -> bool:
        if name in (self._home, "__main__"):
            return True
        file = getattr(sys.modules.get(name), "__file__", None)
        if not isinstance(file, str) or file.startswith((PACKAGE, *LIBRARIES)):
            return False
        return not {"site-packages", "dist-packages"} & set(PurePath(file).parts)

    def _digest(self, value: Any) -> str:
        if type(value) in _ATOMS:
            return _hashed([hex(value) if type(value) is int else repr(value)])
        if id(value) not in self._known:
            self._known[id(value)] = value, "cycle"
            try:
                digest = _hashed(self._contents(value))
            except Exception:  # Whatever an object's own methods raise, it cannot be looked into.
                self.is_complete, digest = False, type(value).__name__
            self._known[id(value)] = value, digest
        return self._known[id(value)][1]

    def _contents(self, value: Any) -> Iterable[Any]:
        """Texts and buffers that stand for the value."""
        kind, each = type(value), self._digest
        if kind in (list, tuple):
            return [kind.__name__, *map(each, value)]
        if kind in (set, frozenset):
            return ["set", *sorted(map(each, value))]
        if kind is dict:
            return ["dict", *sorted(each(key) + each(item) for key, item in value.items())]
        if kind in (np.ndarray, np.memmap) or isinstance(value, np.generic):
            if value.dtype.hasobject:
                return [each(value.tolist())]
            flat = np.ascontiguousarray(value).reshape(-1).view(np.uint8)
            return [f"{value.dtype} {value.shape}", flat]
        if isinstance(value, type):
            return self._class(value)
        if kind is FunctionType:
            return self._function(value)
        if kind is MethodType:
            return [each(value.__self__), each(value.__func__)]
        if kind in (staticmethod, classmethod):
            return [each(value.__func__)]
        if kind in (property, cached_property):
            return [each(value.fget if kind is property else value.func)]
        if inspect.isgenerator(
            value
        ):  # This shows that it has moved on, but not all that it holds.
            self.is_complete, frame = False, value.gi_frame
            return [each(frame and [frame.f_lasti, dict(frame.f_locals)])]
        if isinstance(value, ModuleType):
            self._list(value.__name__, value)
            return [value.__name__]
        return self._object(value)

    def _object(self, value: Any) -> Iterable[Any]:
        kind, each = type(value), self._digest
        if kind.__module__.startswith("detvr_mpi.plugins."):
            return ["engine"]
        own = [each(kind), each(attributes_of(value))] if self.is_users(kind) else []
        if not own and not isinstance(value, np.ndarray):
            # Sparse matrices and tables note facts about themselves as they are used.
            if hasattr(kind, "tocsr"):
                matrix = value.tocsr(copy=True)
                matrix.sum_duplicates()
                places = np.concatenate([matrix.shape, matrix.indptr, matrix.indices], dtype=int)
                return [each(places), each(matrix.data)]
            with suppress(Exception):
                if hasattr(kind, "__array__"):
                    return [each(np.asarray(value))]
        reduce = copyreg.dispatch_table.get(kind)
        recipe = reduce(value) if reduce else value.__reduce_ex__(4)
        if isinstance(recipe, str):  # It goes by its name, as a built-in function does.
            self._list(f"{getattr(value, '__module__', '')}.{recipe}", value)
            return [recipe, each(getattr(value, "__wrapped__", None))]
        pieces = [list(piece) if isinstance(piece, Iterator) else piece for piece in recipe[1:]]
        return [kind.__name__, *own, *map(each, pieces)]

    def _class(self, kind: type) -> Iterable[str]:
        if not self.is_users(kind):
            self._list(f"{kind.__module__}.{kind.__name__}", kind)
            return [kind.__name__]
        self._list(kind.__name__, kind)
        for name, value in vars(kind).items():
            if _is_written_by_user(name, value):
                self._variable((kind, name), f"{kind.__name__}.{name}", value)
        return [kind.__name__, *map(self._digest, kind.__bases__)]

    def _function(self, function: FunctionType) -> Iterable[str]:
        body, space = function.__code__, function.__globals__
        self._list(body.co_name, function)
        cells = dict(zip(body.co_freevars, function.__closure__ or (), strict=True))
        for name in list(cells):
            try:
                cells[name].cell_contents  # noqa: B018
            except ValueError:
                del cells[name]
        if not self._is_users_module(space.get("__name__", self._home)):
            held = [cell.cell_contents for cell in cells.values()]
            return [body.co_name, self._digest(held)]
        read, assigned, mentioned = _names_in(body)
        for inner in _bodies(body):
            self._list(f"body of {inner.co_name}", (inner, space), id(inner))
        for name, cell in cells.items():
            self._variable(id(cell), name, cell.cell_contents, assigned)
        defaults = [*(function.__defaults__ or ()), *(function.__kwdefaults__ or {}).values()]
        for place, value in enumerate(defaults, 1):
            self._variable((id(function), place), f"default {place} of {body.co_name}", value)
        for name in read:
            if name in space:
                self._global(space, name, mentioned, assigned)
            elif name in vars(builtins):
                self._list(f"builtins.{name}", vars(builtins)[name])
        return [_digest_of_body(body), self._digest(vars(function))]

    def _global(
        self, space: dict[str, Any], name: str, mentioned: list[str], assigned: set[str]
    ) -> None:
        value = space[name]
        if type(value).__name__ in ("Namespace", "SimpleNamespace") and name not in assigned:
            # A script's arguments, of which a resume changes some that are no part's concern.
            for key in [key for key in mentioned if key in vars(value)]:
                self._variable((id(value), key), f"{name}.{key}", vars(value)[key])
            if any(key in vars(value) for key in mentioned):
                return
        self._variable((id(space), name), name, value, assigned)
        self._members(value, mentioned, set())

    def _members(self, module: object, mentioned: Collection[str], seen: set[int]) -> None:
        """Take in what the code may mean by `module.name`."""
        if not isinstance(module, ModuleType) or id(module) in seen:
            return
        seen.add(id(module))
        space = vars(module)
        for name in [name for name in mentioned if name in space]:
            if self._is_users_module(module.__name__):
                self._variable((id(space), name), f"{module.__name__}.{name}", space[name])
            elif callable(space[name]):
                self._list(f"{module.__name__}.{name}", space[name])
            self._members(space[name], mentioned, seen)

    def _variable(self, key: object, name: str, value: Any, assigned: Collection[str] = ()) -> None:
        if key not in self._names:
            self._names[key] = unique = _unused(name, self.digests)
            self.digests[unique] = ""
            self._waiting.append((unique, value))
            is_empty = isinstance(value, list | dict | set | deque) and not value
            if is_empty or is_full_path(value):
                self.incidental.add(unique)
            if self.is_users(type(value)):
                self._list(f"value of {unique}", value)
        if name in assigned:
            self.incidental.add(self._names[key])

    def _list(self, name: str, code: object, identity: int | None = None) -> None:
        if (identity := identity or id(code)) not in self._listed:
            self._listed.add(identity)
            self.code[_unused(name, self.code)] = code


def _unused(name: str, names: Collection[str]) -> str:
    unique, count = name, 1
    while unique in names:
        count += 1
        unique = f"{name} ({count})"
    return unique


def _hashed(pieces: Iterable[Any]) -> str:
    digest = hashlib.sha256()
    for piece in pieces:
        digest.update(piece.encode(errors="backslashreplace") if isinstance(piece, str) else piece)
        digest.update(b"\0")
    return digest.hexdigest()[:_DIGEST_LENGTH]


def _is_written_by_user(name: str, value: object) -> bool:
    """Python, `abc`, `enum` and `dataclasses` add entries to a class, which vary by version."""
    if name.startswith("_") and name.endswith("_"):
        if not isinstance(value, FunctionType) or name.startswith("__annotate"):
            return False
        body = getattr(inspect.unwrap(value), "__code__", value.__code__)
        is_made = body.co_qualname.startswith("__create_fn__")
        return not (is_made or value.__module__ in ("enum", "collections"))
    return name != "_abc_impl" and not isinstance(value, MemberDescriptorType)


def _bodies(body: CodeType) -> Iterator[CodeType]:
    """A function's body, and those of the functions that it defines."""
    yield body
    for constant in body.co_consts:
        if isinstance(constant, CodeType):
            yield from _bodies(constant)


@cache
def _names_in(body: CodeType) -> tuple[list[str], set[str], list[str]]:
    """The globals that it reads, the outer variables that it assigns, and all that it names."""
    steps = [step for inner in _bodies(body) for step in dis.get_instructions(inner)]
    read = {step.argval for step in steps if step.opname in ("LOAD_GLOBAL", "STORE_GLOBAL")}
    assigned = {step.argval for step in steps if step.opname in ("STORE_GLOBAL", "STORE_DEREF")}
    mentioned = {name for inner in _bodies(body) for name in inner.co_names}
    public, named = (sorted(n for n in of if not n.startswith("__")) for of in (read, mentioned))
    return public, assigned, named


@cache
def _digest_of_body(body: CodeType) -> str:
    """By its source where there is one, as bytecode varies with the version of Python.

    A lambda has none of its own, but only the whole line that it stands in.
    """
    if body.co_name != "<lambda>":
        with suppress(OSError, SyntaxError):
            return _hashed([inspect.getsource(body).strip()])
    pieces: list[Any] = []
    for inner in _bodies(body):
        constants = [each for each in inner.co_consts if not isinstance(each, CodeType)]
        spelt = [sorted(map(repr, c)) if isinstance(c, frozenset) else c for c in constants]
        pieces += [inner.co_code, repr((inner.co_names, spelt))]
    return _hashed(pieces)
