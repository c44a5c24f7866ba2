"""The methods, by name. Each has a server half and a client half, and makes no MPI call."""

from detvr_mpi.methods.base import Method
from detvr_mpi.methods.dasha import DashaClients, DashaServer
from detvr_mpi.methods.marina import MarinaClients, MarinaServer
from detvr_mpi.stepsizes.rules import dasha_stepsize, marina_stepsize

METHODS = {
    "det-marina": Method(MarinaServer, MarinaClients, marina_stepsize, unused=("momentum",)),
    "det-dasha": Method(DashaServer, DashaClients, dasha_stepsize, unused=("p",)),
}
