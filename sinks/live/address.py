"""Network addresses, as users write them."""

from lzn.pipeline.records import InputError


def split_address(address: str, default_port: int) -> tuple[str, int]:
    host, colon, port = address.rpartition(":")
    if not colon or address.endswith("]"):
        host = address
        port = str(default_port)
    if not (host and port.isdecimal() and len(port) < 6 and 0 < int(port) < 65536):
        raise InputError(f"{address!r} is no address: write HOST:PORT")
    return host.strip("[]"), int(port)


def local_address(address: str, default_port: int) -> tuple[str, int]:
    """Parse an address to listen on, which is HOST:PORT, or a port on the loopback interface."""
    port = address.removeprefix(":")
    return split_address(f"127.0.0.1:{port}" if port.isdecimal() else address, default_port)
