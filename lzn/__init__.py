"""lzn is a software LoRa receiver. The names in `__all__` are its whole Python interface."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from lzn.api import Detail, InputError, Reception, Truth, decode, detect, listen, simulate

__all__ = ["Detail", "InputError", "Reception", "Truth", "decode", "detect", "listen", "simulate"]


def __getattr__(name: str) -> Any:
    """Import a name on its first use, so that `lzn --help` loads no NumPy."""
    if name not in __all__:
        raise AttributeError(f"module 'lzn' has no attribute {name!r}")
    from lzn import api

    return getattr(api, name)


def __dir__() -> list[str]:
    return [*__all__, *(name for name in globals() if name.startswith("__"))]
