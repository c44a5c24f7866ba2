"""The methods, by name. Each has a server half and a client half, and makes no MPI call."""

from detvr_mpi.methods.adaptive.clients import AdaptiveClients
from detvr_mpi.methods.adaptive.server import AdaptiveServer
from detvr_mpi.methods.base import MethodSpec
from detvr_mpi.methods.cgd import CgdClients, CgdServer, GdClients, GdServer
from detvr_mpi.methods.dasha import DashaClients, DashaServer
from detvr_mpi.methods.lbfgs import LbfgsClients, LbfgsServer
from detvr_mpi.methods.marina import Cgd2Clients, Cgd2Server, MarinaClients, MarinaServer
from detvr_mpi.stepsizes import rules

_SCALED = ("certificate", "stepsize_scale")
_COMPRESSED = (*_SCALED, "compressor", "tau", "indices", "values", "downlink")
_MARINA = (*_COMPRESSED, "rule", "p")
_DASHA = (*_COMPRESSED, "rule", "momentum")
_CGD = (*_COMPRESSED, "eps_sq", "horizon")

METHODS = {
    "det-marina": MethodSpec(
        MarinaServer, MarinaClients, rules.det_marina, (*_MARINA, "shape", "whiten")
    ),
    "det-dasha": MethodSpec(
        DashaServer, DashaClients, rules.det_dasha, (*_DASHA, "shape", "whiten")
    ),
    "det-cgd2-vr": MethodSpec(Cgd2Server, Cgd2Clients, rules.det_cgd2_vr, (*_MARINA, "shape")),
    "det-cgd": MethodSpec(CgdServer, CgdClients, rules.det_cgd, (*_CGD, "shape")),
    "marina": MethodSpec(MarinaServer, MarinaClients, rules.marina, _MARINA, "identity"),
    "dasha": MethodSpec(DashaServer, DashaClients, rules.dasha, _DASHA, "identity"),
    "dcgd": MethodSpec(CgdServer, CgdClients, rules.dcgd, _CGD, "identity"),
    "gd": MethodSpec(GdServer, GdClients, rules.gd, (*_SCALED, "shape"), "identity"),
    "lbfgs": MethodSpec(LbfgsServer, LbfgsClients, uses=("values",), is_scaled=True),
    "adaptive": MethodSpec(AdaptiveServer, AdaptiveClients, is_scaled=True),
}
