"""A client rank's answers to `server.scaling`."""

import numpy as np

from detvr_mpi._utils.arrays import Bytes
from detvr_mpi.datasets.rows import Shards
from detvr_mpi.methods.scaling import messages, statistics
from detvr_mpi.methods.scaling.objectives import narrowed
from detvr_mpi.objectives.base import BatchObjective
from detvr_mpi.objectives.linear import LinearObjective
from detvr_mpi.transport.protocol import Handlers, Request


class ScalingWorker:
    """`objective` is the rank's own, on the support once there is one."""

    def load(self, objective: BatchObjective, shards: Shards) -> None:
        self.objective, self._shards = objective, shards

    def handlers(self) -> Handlers:
        return {
            Request.COUNT: self._count,
            Request.COLUMNS: self._columns,
            Request.SUPPORT: self._narrow,
            Request.DESCRIBE: self._describe,
            Request.MOMENTS: self._moments,
        }

    def _count(self, _: Bytes) -> Bytes:
        counts = [len(columns) for columns in statistics.occurring(self._shards)]
        return np.array(counts, np.uint32).view(np.uint8)

    def _columns(self, _: Bytes) -> Bytes:
        return np.concatenate([*map(messages.encode_indices, statistics.occurring(self._shards))])

    def _narrow(self, payload: Bytes) -> None:
        assert isinstance(self.objective, LinearObjective)
        objective = narrowed(self.objective, messages.decode_indices(payload))
        self.load(objective, objective.shards)

    def _describe(self, _: Bytes) -> Bytes:
        levels, codes = statistics.describe(self.objective, self._shards)
        return messages.descriptions(*codes.shape).encode(levels, codes)

    def _moments(self, payload: Bytes) -> Bytes:
        chosen = messages.decode_indices(payload)
        return statistics.column_moments(self._shards, chosen).view(np.uint8)
