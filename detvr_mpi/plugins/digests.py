"""What a log records of the data in a user's part, to tell later whether it is still the same.

Digests go by the name of an attribute or variable. None stands for one that is not compared.
"""

import hashlib
from collections.abc import Mapping, Sequence
from pathlib import PurePath
from typing import Any

from detvr_mpi import parts
from detvr_mpi.plugins.inventory import Inventory, attributes_of, is_full_path
from detvr_mpi.plugins.loader import PluginRef, class_of, instance_of, is_part

Digests = dict[str, str | None]


def of_part(reference: PluginRef) -> Digests:
    """Its attributes and its classes', and the variables and the user's code that they reach.

    Only clients make copies of an objective, whose `__init__` may need files that only they have.
    """
    part, kind = reference.part, class_of(reference.part)
    found = _taken({"its class": kind}, kind)
    if is_part(part, parts.Objective):
        return found
    first, second = (instance_of(part, reference) for _ in range(2))
    copies = [found, of_copy(first, second)]
    if is_part(first, parts.Method) and is_part(first.compressor, parts.Compressor):
        compressor = of_copy(*(instance_of(first.compressor, reference) for _ in range(2)))
        copies.append({f"its compressor's {name}": each for name, each in compressor.items()})
    return merged(copies)


def of_copy(instance: object, twin: object = None) -> Digests:
    """Its attributes. A float in which a new `twin` differs is a clock's reading, and no input."""
    attributes, others = attributes_of(instance), attributes_of(twin)
    clocks = [
        name
        for name, value in attributes.items()
        if type(value) is type(others.get(name)) is float and repr(value) != repr(others[name])
    ]
    for name, value in attributes.items():
        if is_full_path(value):  # The folder may move.
            attributes[name] = PurePath(value).name
    return _taken(attributes, type(instance)) | dict.fromkeys(clocks)


def _taken(roots: Mapping[str, Any], kind: type) -> Digests:
    inventory = Inventory(roots, kind.__module__)
    return {
        name: None if name in inventory.incidental else digest
        for name, digest in inventory.digests.items()
    }


def merged(copies: Sequence[Digests]) -> Digests:
    """One digest a name, whatever the order of the copies and however often each occurs."""
    found: Digests = {}
    for name in sorted({name for copy in copies for name in copy}):
        digests = {copy[name] for copy in copies if name in copy}
        joined = "".join(sorted(filter(None, digests))).encode()
        found[name] = None if None in digests else hashlib.sha256(joined).hexdigest()[:16]
    return found


def differences(before: Digests, now: Digests) -> list[str]:
    """The names whose values have changed, come or gone."""
    return [
        name
        for name in sorted({*before, *now})
        if before.get(name, "") not in (None, now.get(name, ""))
    ]
