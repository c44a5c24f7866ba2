"""What the server and the client ranks each build from the same settings, and how those travel."""

from collections.abc import Callable

from detvr_mpi._utils.arrays import Bytes
from detvr_mpi.compressors import build_compressor
from detvr_mpi.compressors.base import BatchCompressor
from detvr_mpi.compressors.whitened import Whitened
from detvr_mpi.errors import InputError, choose
from detvr_mpi.linalg.matrix import Matrix
from detvr_mpi.methods import METHODS
from detvr_mpi.methods.base import MethodSpec
from detvr_mpi.plugins.compressor import CompressorAdapter
from detvr_mpi.plugins.loader import PluginRef, class_of
from detvr_mpi.plugins.method import compressor_of, method_adapter
from detvr_mpi.settings import RunSettings
from detvr_mpi.transport.protocol import decode_json, encode_json

# The settings that clients are told, if they differ from these.
_USUAL = {
    "tau": None,
    "whiten": False,
    "indices": "sent",
    "values": "float64",
    "downlink": "full",
    "compressor": "rand-tau",
}


def method_of(name: str) -> MethodSpec:
    """The entry of a built-in method, or of the user's own."""
    return (
        method_adapter(name) if isinstance(name, PluginRef) else choose(METHODS, name, "--method")
    )


def compressor_for(
    settings: RunSettings, dimension: int, basis: Matrix | None = None, first_client: int = 0
) -> BatchCompressor | None:
    """The run's compressor, if it has one. A whitened one works in the root of `basis`."""
    if settings.tau is None:
        return None
    compressor: BatchCompressor
    method, chosen = settings.method, settings.compressor
    if isinstance(method, PluginRef) and (part := compressor_of(method)):
        name = f"{method}, in {class_of(part).__name__}"
        compressor = CompressorAdapter(
            part, name, dimension, settings.tau, settings.seed, first_client
        )
    elif isinstance(chosen, PluginRef):
        if not (chosen.part.is_unbiased or isinstance(method, PluginRef)):
            raise InputError(f"{method} needs an unbiased compressor, and {chosen} is not one")
        compressor = CompressorAdapter(
            chosen.part, chosen, dimension, settings.tau, settings.seed, first_client
        )
    else:
        compressor = build_compressor(
            dimension,
            tau=settings.tau,
            seed=settings.seed,
            indices=settings.indices,
            values=settings.values or "float64",
            first_client=first_client,
        )
    return Whitened(compressor, basis) if settings.whiten and basis is not None else compressor


def encode_settings(settings: RunSettings) -> Bytes:
    """Only what the client half of a method may depend on, as it counts among the run's bytes."""
    values = {name: getattr(settings, name) for name in _USUAL}
    unusual = {name: value for name, value in values.items() if value not in (None, _USUAL[name])}
    return encode_json([settings.method, settings.seed, *([unusual] if unusual else [])])


def decode_settings(payload: Bytes, resolve: Callable[[str], str]) -> RunSettings:
    """`resolve` finds the user's own parts by their names."""
    method, seed, *unusual = decode_json(payload)
    values = dict(*unusual)
    compressor = resolve(values.pop("compressor", RunSettings.compressor))
    return RunSettings(method=resolve(method), compressor=compressor, seed=seed, **values)
