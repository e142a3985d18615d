"""lzn, a software LoRa receiver. `decode`, `listen`, `Reception` and `InputError` are its whole Python interface."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from lzn.api import InputError, Reception, decode, listen

__all__ = ["InputError", "Reception", "decode", "listen"]


def __getattr__(name: str) -> Any:
    """Imported on first use, so that `lzn --help` loads no NumPy."""
    if name not in __all__:
        raise AttributeError(f"module 'lzn' has no attribute {name!r}")
    from lzn import api

    return getattr(api, name)
