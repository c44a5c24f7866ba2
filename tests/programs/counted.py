"""`detvr run` on a communicator that measures every buffer which its rank sends.

Each rank writes sent<RANK>.json: a list of [destination, tag, bytes], in the order sent. The ledger
counts on the server what it sends and receives; this counts at each sender.
"""

import json
import sys
from pathlib import Path

from mpi4py import MPI

from detvr_mpi.cli.main import main

sent = []
persistent = {}


class Measured:
    """Offers only calls that it measures or that send nothing, so no buffer can go round it."""

    def __init__(self, comm):
        self._comm = comm
        for name in ("rank", "size", "Iprobe", "Recv", "Recv_init", "Abort"):
            setattr(self, name, getattr(comm, name))

    def Send(self, buffer, destination, tag):
        sent.append(describe(buffer, destination, tag))
        self._comm.Send(buffer, destination, tag)

    def Isend(self, buffer, destination, tag):
        sent.append(describe(buffer, destination, tag))
        return self._comm.Isend(buffer, destination, tag)

    def Send_init(self, buffer, destination, tag):
        request = self._comm.Send_init(buffer, destination, tag)
        persistent[id(request)] = describe(buffer, destination, tag)
        return request


class MeasuredPrequest(MPI.Prequest):
    @classmethod
    def Startall(cls, requests):
        sent.extend(persistent[id(each)] for each in requests if id(each) in persistent)
        super().Startall(requests)


def describe(buffer, destination, tag):
    return [destination, int(tag), memoryview(buffer).nbytes]


MPI.COMM_WORLD = Measured(MPI.COMM_WORLD)
MPI.Prequest = MeasuredPrequest
status = main(["run", *sys.argv[1:]])
Path(f"sent{MPI.COMM_WORLD.rank}.json").write_text(json.dumps(sent))
sys.exit(status)
