"""A user's own keys. They are kept out of every repr, and so out of tracebacks and logs."""

from dataclasses import dataclass, field


@dataclass(frozen=True, slots=True)
class LorawanDevice:
    """A device has `dev_addr` and session keys, or `dev_eui` and `app_key`. Addresses are in lower-case hex."""

    name: str | None = None
    codec: str = "hex"
    dev_addr: str | None = None
    dev_eui: str | None = None
    nwk_s_key: bytes | None = field(default=None, repr=False)
    app_s_key: bytes | None = field(default=None, repr=False)
    app_key: bytes | None = field(default=None, repr=False)


@dataclass(frozen=True, slots=True)
class MeshChannel:
    name: str  # empty for a Meshtastic channel that takes its modem preset's
    key: bytes = field(repr=False)


@dataclass(frozen=True, slots=True)
class Keys:
    lorawan: tuple[LorawanDevice, ...] = ()
    meshtastic: tuple[MeshChannel, ...] = ()
    meshcore: tuple[MeshChannel, ...] = ()
