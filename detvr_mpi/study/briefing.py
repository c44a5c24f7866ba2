"""The settings that are declared `for_clients`, on their way to the workers.

They count among a run's bytes, so a default is not sent. The message is a JSON list: the values of
those that are always sent, and then a dictionary of the unusual ones, if there are any.
"""

from collections.abc import Callable
from types import SimpleNamespace
from typing import Any, TypeVar, cast

from detvr_mpi._utils.arrays import Bytes
from detvr_mpi.settings import SETTINGS, Settings, is_unusual
from detvr_mpi.transport.protocol import decode_json, encode_json

S = TypeVar("S", bound=Settings)

_ALWAYS_SENT = ("lam", "method", "seed")


class ClientSettings(SimpleNamespace):
    """Stands for the server's settings. One that was not sent is an error, and not its default."""

    def __getattr__(self, name: str) -> Any:
        raise AttributeError(f"clients are not sent the setting {name}; declare it for_clients")


def encode_settings(settings: Settings, **facts: object) -> Bytes:
    """`facts` go along, unless they are None."""
    values = {name: value for name, value in vars(settings).items() if SETTINGS[name].for_clients}
    always = [values.pop(name) for name in _ALWAYS_SENT if name in values]
    unusual = {name: value for name, value in values.items() if is_unusual(name, value)}
    unusual |= {name: value for name, value in facts.items() if value is not None}
    return encode_json([*always, unusual] if unusual else always)


def decode_settings(payload: Bytes, kind: type[S], resolve: Callable[[Any], Any]) -> S:
    """`resolve` finds the user's own parts by their names."""
    values = {name: SETTINGS[name].default for name in kind.names() if SETTINGS[name].for_clients}
    always, sent = [name for name in _ALWAYS_SENT if name in values], decode_json(payload)
    values.update(zip(always, sent, strict=False), **dict(*sent[len(always) :]))
    return cast(S, ClientSettings(**{name: resolve(value) for name, value in values.items()}))
