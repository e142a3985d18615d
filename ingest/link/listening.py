"""Where the service listens for gateways, and whom it lets in."""

from dataclasses import dataclass


@dataclass(frozen=True, slots=True)
class Listening:
    address: str
    secret_key: str | None = None
    allowed_keys: str | None = None
    max_gateways: int = 64  # at a time
    open: bool = False  # callers from other machines need no keys
