"""What a run was given beyond its settings: the contents of the files and parts that they name."""

import hashlib
import json
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

from detvr_mpi.compressors import COMPRESSORS
from detvr_mpi.logs.reader import Log, Run
from detvr_mpi.methods import METHODS

#: Each checksum, and the settings whose contents it stands for.
CHECKSUMS = {
    "data_checksum": ("data",),
    "objective_checksum": ("objective",),
    "compressor_checksum": ("compressor",),
    "method_checksum": ("method",),
    "numbers_checksum": ("x0", "shape"),
    "test_checksum": (),
}
_BUILT_IN = (None, *COMPRESSORS, *METHODS)
_LENGTH = 12

# A part's setting, its name, and a checksum of its code.
_Part = tuple[str, str, str]


def checksums_of(logs: Sequence[Log]) -> dict[Run, dict[str, str]]:
    """Those that apply to each run.

    A log may lack a test file, or a record of a part's data. Those count only where others differ.
    """
    parts = {run: _parts_of(log, run) for log in logs for run in log.runs}
    versions, tests = defaultdict[_Part, set[str]](set), defaultdict[object, set[object]](set)
    for used in parts.values():
        for part, data in used.items():
            versions[part] |= {data} - {""}
    for log in logs:
        tests[log.attributes.get("data_checksum")] |= {log.attributes.get("test_checksum")} - {None}

    checksums = {}
    for log in logs:
        for run in log.runs:
            names = ["data_checksum"]
            if _reads_numbers(run.config):
                names.append("numbers_checksum")
            if len(tests[log.attributes.get("data_checksum")]) > 1:
                names.append("test_checksum")
            found = {name: str(log.attributes.get(name, "")) for name in names}
            for part, data in parts[run].items():
                setting, _, code = part
                is_ambiguous = len(versions[part]) > 1
                found[f"{setting}_checksum"] = _hashed(code + data) if is_ambiguous else code
            checksums[run] = {name: value[:_LENGTH] for name, value in found.items()}
    return checksums


def _parts_of(log: Log, run: Run) -> dict[_Part, str]:
    """The user's parts in a run, each with the digests of its data, as text."""
    recorded = json.loads(log.attributes.get("parts_digests", "{}"))
    parts: dict[_Part, str] = {}
    for setting in ("objective", "compressor", "method"):
        text: Any = run.config.get(setting)
        if text in recorded:
            # Hashed again, it is the `parts_checksum` of a log whose parts are all in one file.
            code = _hashed(recorded[text]["code"])
            parts[setting, text, code] = json.dumps(recorded[text]["data"], sort_keys=True)
        elif text not in _BUILT_IN and "parts_checksum" in log.attributes:
            parts[setting, text, str(log.attributes["parts_checksum"])] = ""
    return parts


def _reads_numbers(config: Mapping[str, Any]) -> bool:
    """Whether x⁰ or W came from a file. An array's name is itself a checksum."""
    shape = str(config.get("shape"))
    files = [config.get("x0"), shape.removeprefix("file:") if shape.startswith("file:") else None]
    return any(file and not file.startswith("<array ") for file in files)


def _hashed(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()
