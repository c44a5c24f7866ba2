"""A study in TOML: settings at the top, and `[[runs]]` tables that add to them or overrule them."""

import tomllib
from pathlib import Path

from detvr_mpi.errors import InputError
from detvr_mpi.settings import ProblemSettings
from detvr_mpi.study.expand import Given
from detvr_mpi.study.validate import checked_table

_LONGEST = 2**22


def read_study(path: Path) -> list[Given]:
    try:
        with path.open("rb") as file:
            content = file.read(_LONGEST + 1)
        if len(content) > _LONGEST:
            raise ValueError("it is far too long")
        is_wide = content[:2] in (b"\xff\xfe", b"\xfe\xff")
        common = tomllib.loads(content.decode("utf-16" if is_wide else "utf-8-sig"))
    except OSError as error:
        raise InputError(f"cannot read --study {path}: {error.strerror}") from None
    except (ValueError, RecursionError) as error:
        raise InputError(f"--study {path} is not TOML: {error}") from None
    runs = common.pop("runs", [{}])
    if not (runs and isinstance(runs, list) and all(isinstance(run, dict) for run in runs)):
        raise InputError(f"{path}: begin each table of runs with [[runs]], in double brackets")
    if not (common or any(runs)):
        raise InputError(
            f"--study {path} is empty: it has no settings; write some in it, such as "
            'method = "gd", or leave --study out'
        )
    shared = checked_table(common, str(path), others=["runs"])
    tables: list[Given] = []
    for number, run in enumerate(runs, 1):
        place = f"{path}, [[runs]] number {number}"
        own = checked_table(run, place)
        if misplaced := [name for name in own if name in ProblemSettings.names()]:
            raise InputError(
                f"{place}: all runs share one problem, so {misplaced[0]} belongs at the top of the "
                "file, before the first [[runs]]"
            )
        tables.append({**shared, **own})
    return tables
