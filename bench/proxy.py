"""A TCP proxy on the loopback interface that stands for a poor link: slow, late, and sometimes cut or hung."""

import contextlib
import math
import queue
import socket
import threading
import time

#: What TCP and IP add to each packet of at most so many bytes.
_HEADER_BYTES, _PACKET_BYTES = 52, 1448


class Proxy:
    """`delay_s` is the round trip that it adds, and `bits_per_s` limits the way up, from the caller to `port`."""

    def __init__(self, port: int, delay_s: float = 0.0, bits_per_s: float = math.inf) -> None:
        self._port = port
        self._delay_s = delay_s
        self._bits_per_s = bits_per_s
        self._server = socket.create_server(("127.0.0.1", 0))
        self._links = list[socket.socket]()
        self.address = f"tcp://127.0.0.1:{self._server.getsockname()[1]}"
        self.up_bytes = self.down_bytes = self.n_calls = 0
        self.is_cut = False
        self._hung = set[socket.socket]()
        threading.Thread(target=self._accept, daemon=True).start()

    def cut(self) -> None:
        """Close every connection, and refuse new ones until `is_cut` is cleared."""
        self.is_cut, links, self._links = True, self._links, []
        for link in links:
            with contextlib.suppress(OSError), link:
                link.shutdown(socket.SHUT_RDWR)

    def hang(self, up: bool = True, down: bool = True) -> None:
        """Let the present connections swallow all that is sent, with no FIN, as a NAT that has forgotten them does."""
        self._hung |= {link for index, link in enumerate(self._links) if (up, down)[index % 2]}

    def close(self) -> None:
        self.cut()
        self._server.shutdown(socket.SHUT_RDWR)
        self._server.close()

    def _accept(self) -> None:
        with contextlib.suppress(OSError):
            while True:
                caller = self._server.accept()[0]
                try:
                    if self.is_cut:
                        raise ConnectionRefusedError
                    called = socket.create_connection(("127.0.0.1", self._port))
                except OSError:
                    caller.close()
                    continue
                self._links += [caller, called]
                self.n_calls += 1
                for source, target in ((caller, called), (called, caller)):
                    target.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                    carried: queue.SimpleQueue[tuple[float, bytes]] = queue.SimpleQueue()
                    threading.Thread(target=self._read, args=(source, carried, source is caller), daemon=True).start()
                    threading.Thread(target=self._write, args=(source, carried, target), daemon=True).start()

    def _read(self, source: socket.socket, carried: "queue.SimpleQueue[tuple[float, bytes]]", is_up: bool) -> None:
        with contextlib.suppress(OSError):
            while data := source.recv(8 * _PACKET_BYTES):
                size_bytes = len(data) + _HEADER_BYTES * math.ceil(len(data) / _PACKET_BYTES)
                if is_up:
                    self.up_bytes += size_bytes
                    time.sleep(8 * size_bytes / self._bits_per_s)
                else:  # the other end acknowledges it in a packet of its own
                    self.down_bytes, self.up_bytes = self.down_bytes + size_bytes, self.up_bytes + _HEADER_BYTES
                carried.put((time.monotonic() + self._delay_s / 2, data))
        carried.put((time.monotonic() + self._delay_s / 2, b""))

    def _write(
        self, source: socket.socket, carried: "queue.SimpleQueue[tuple[float, bytes]]", target: socket.socket
    ) -> None:
        with contextlib.suppress(OSError):
            while True:
                due_s, data = carried.get()
                time.sleep(max(due_s - time.monotonic(), 0))
                if source not in self._hung:
                    target.sendall(data) if data else target.shutdown(socket.SHUT_WR)
                if not data:
                    return
