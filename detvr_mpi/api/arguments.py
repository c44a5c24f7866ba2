"""The arguments of `fit` and `compare`."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from numpy.typing import ArrayLike

from detvr_mpi.api.results import Progress
from detvr_mpi.worker.loading import LocalParts

Place = str | os.PathLike[str]
Callback = Callable[[Progress], object]


@dataclass(frozen=True)
class Order:
    """The arguments of `fit`, but for the communicator."""

    data: Any
    labels: ArrayLike | None
    local_rows: LocalParts | None
    callback: Callback | None
    out: Place | None
    overwrite: bool
    resume: Place | None
    checkpoint_every: float | None
    timeout: float
    settings: dict[str, Any]
    is_single: bool
