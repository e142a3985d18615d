"""Bind or connect a socket, and warn of one that is open to the world."""

import logging

import zmq

from lzn.ingest.source import is_loopback
from lzn.pipeline.records import InputError

log = logging.getLogger("lzn")


def is_exposed(address: str) -> bool:
    """Tell whether other machines can reach a socket that is bound there."""
    return address.startswith("tcp://") and not is_loopback(address.removeprefix("tcp://").rpartition(":")[0])


def attach(socket: zmq.Socket, address: str, bind: bool) -> None:
    """Bind or connect, with an error that a user can act on."""
    host = address.removeprefix("tcp://").rpartition(":")[0]
    socket.ipv6 = host.startswith("[")
    socket.setsockopt(zmq.TCP_KEEPALIVE, 1)
    socket.setsockopt(zmq.TCP_KEEPALIVE_IDLE, 30)
    try:
        if bind:
            socket.bind(address.replace("//localhost:", "//127.0.0.1:"))
        else:
            socket.connect(address)
    except zmq.ZMQError as error:
        verb, cure = ("listen on", "choose a free local address") if bind else ("connect to", "write tcp://HOST:PORT")
        raise InputError(f"cannot {verb} {address} ({zmq.strerror(error.errno or 0)}): {cure}") from None
    if bind and is_exposed(address) and socket.mechanism != zmq.CURVE:
        log.warning(f"{address} is open to anyone who can reach it: add keys (`lzn keygen`)")
