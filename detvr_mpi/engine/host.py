"""A client rank's side of a job: it holds a block of clients and answers the server's requests.

Every client rank imports this module, so it must not pull in h5py, SciPy or the command line.
"""

from collections.abc import Callable
from pathlib import Path

import numpy as np

from detvr_mpi import __version__, kernels
from detvr_mpi.arrays import NOTHING, Bytes, Floats, to_bytes, to_floats
from detvr_mpi.compressors.rand_tau import RandTau
from detvr_mpi.datasets.conventions import Conventions
from detvr_mpi.datasets.folders import list_folder
from detvr_mpi.datasets.libsvm import read_batches
from detvr_mpi.datasets.parcels import Parcel, group_by_client
from detvr_mpi.datasets.rows import Shards
from detvr_mpi.datasets.survey import survey_file
from detvr_mpi.methods import METHODS
from detvr_mpi.objectives.logistic import Logistic
from detvr_mpi.transport.protocol import Request, decode_json, encode_json


class Host:
    """One method for each `Request`, whose comments say what is asked."""

    def __init__(self) -> None:
        self.longest_request: int | None = None
        self._parcels: list[Parcel] = []
        self._origin: Floats | None = None
        self._handlers: dict[Request, Callable[[Bytes], Bytes | None]] = {
            Request.HELLO: self._hello,
            Request.LIST: self._list,
            Request.ASSIGN: self._assign,
            Request.ROWS: self._rows,
            Request.SURVEY: self._survey,
            Request.PROBLEM: self._problem,
            Request.SMOOTHNESS: self._smoothness,
            Request.ORIGIN: self._set_origin,
            Request.METHOD: self._method,
            Request.BRIEFING: self._briefing,
            Request.START: self._start,
            Request.STEP: self._step,
            Request.EVALUATE: self._evaluate,
        }

    def respond(self, request: Request, payload: Bytes) -> Bytes:
        reply = self._handlers[request](payload)
        return NOTHING if reply is None else reply

    def _hello(self, _: Bytes) -> Bytes:
        return encode_json({"version": __version__, "kernel": kernels.active().NAME})

    def _list(self, payload: Bytes) -> Bytes:
        try:
            shards, strays = list_folder(Path(decode_json(payload)))
        except OSError as error:
            return encode_json({"error": error.strerror})
        return encode_json({"shards": shards, "strays": strays})

    def _assign(self, payload: Bytes) -> None:
        self._first_client, files = decode_json(payload)
        self._files = [Path(file) for file in files]

    def _rows(self, payload: Bytes) -> None:
        self._parcels.append(Parcel.decode(payload))

    def _survey(self, payload: Bytes) -> Bytes:
        positive_label = decode_json(payload)
        surveys = []
        for client, path in enumerate(self._files, self._first_client):
            batches = list(read_batches(path))
            surveys.append(survey_file(path, batches, positive_label).encode())
            self._parcels += [
                Parcel(each.rows, np.full(len(each.rows), client)) for each in batches
            ]
        return np.frombuffer(b"".join(surveys), np.uint8)

    def _problem(self, payload: Bytes) -> None:
        lam, *values = decode_json(payload)
        conventions = Conventions(*values)
        rows, client_starts = group_by_client(self._parcels)
        self._parcels.clear()
        shards = Shards(conventions.apply(rows), client_starts, conventions.features)
        self._objective = Logistic(shards, lam)

    def _smoothness(self, _: Bytes) -> Bytes:
        return to_bytes(self._objective.smoothness())

    def _set_origin(self, payload: Bytes) -> None:
        self._origin = to_floats(payload)

    def _method(self, payload: Bytes) -> None:
        name, tau, seed = decode_json(payload)
        features = self._objective.features
        origin = np.zeros(features) if self._origin is None else self._origin
        compressor = RandTau(features, tau, seed, self._first_client)
        self._clients = METHODS[name].clients(origin, self._objective, compressor)

    def _briefing(self, payload: Bytes) -> None:
        self._clients.brief(payload)

    def _start(self, _: Bytes) -> Bytes:
        self.longest_request = self._clients.broadcast_size
        self._round = 0
        return self._clients.start()

    def _step(self, payload: Bytes) -> Bytes:
        self._round += 1
        return self._clients.step(self._round, payload)

    def _evaluate(self, _: Bytes) -> Bytes:
        values = self._objective.values(self._clients.x)
        return to_bytes(np.concatenate([values[:, None], self._clients.gradients], axis=1))
