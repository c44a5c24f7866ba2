"""What a job tells whoever watches it."""

from dataclasses import dataclass

from detvr_mpi.datasets.conventions import Conventions
from detvr_mpi.logs.record import Point, RunRecord


@dataclass(frozen=True)
class Problem:
    """What the server knows of the loaded data. `split` is None for a folder of shards."""

    source: str
    checksum: str
    split: str | None
    client_rows: list[int]
    conventions: Conventions

    @property
    def clients(self) -> int:
        return len(self.client_rows)

    @property
    def features(self) -> int:
        return self.conventions.features


class Observer:
    """Ignores everything. A subclass overrides what it cares for."""

    def note(self, text: str) -> None:
        """Something that the user should know, though the job goes on."""

    def loaded(self, problem: Problem, placement: str) -> None:
        """The clients hold their rows; `placement` says on what ranks and kernel."""

    def prepared(self, run: RunRecord) -> None:
        """The stepsize is known, and round 0 is next."""

    def passed(self, round_number: int, point: Point | None) -> None:
        """A round is over; `point` is what was logged for it."""

    def wants_to_stop(self) -> bool:
        """Asked after each round. True ends the run there, as interrupted."""
        return False
