"""On PYTHONPATH, this stops every Python process before it looks up or contacts a host beyond the loopback interface.

Each process notes its start, and each attempt, in the file that LZN_TEST_CONTACTS names.
"""

import os
import sys

_HOSTS = {
    "socket.connect": lambda arguments: arguments[1],
    "socket.sendto": lambda arguments: arguments[1],
    "socket.sendmsg": lambda arguments: arguments[1],
    "socket.getaddrinfo": lambda arguments: arguments,
    "socket.gethostbyname": lambda arguments: arguments,
    "socket.gethostbyaddr": lambda arguments: arguments,
}


def _note(line):
    with open(os.environ["LZN_TEST_CONTACTS"], "a") as file:
        print(line, file=file)


def _intercept(event, arguments):
    address = _HOSTS[event](arguments) if event in _HOSTS else None
    host = address[0] if isinstance(address, tuple) else None
    if isinstance(host, bytes):
        host = host.decode()
    if host and not host.startswith("127.") and host not in ("localhost", "::1", "0.0.0.0", "::"):
        _note(f"contact {event} {host} by {' '.join(sys.orig_argv)[:200]}")
        raise PermissionError(f"the tests allow no contact with {host}")


_note(f"start {' '.join(sys.orig_argv)[:200]!r}")
sys.addaudithook(_intercept)
