"""CurveZMQ keys: making them, and keeping out whoever has none that is allowed."""

import logging
import os
from pathlib import Path
from typing import Any, NamedTuple

import zmq
import zmq.auth
from zmq.auth.thread import ThreadAuthenticator

from lzn.pipeline.records import InputError

log = logging.getLogger("lzn")


def make_keys(name: str, folder: Path) -> tuple[str, str]:
    """Write a new pair of keys, and return the paths of the public and the secret file."""
    if Path(name).name != name or name.startswith("."):
        raise InputError(f"{name!r} cannot name a key file: use a plain name, and --out for the folder")
    if (folder / f"{name}.key").exists() or (folder / f"{name}.key_secret").exists():
        raise InputError(f"{folder / name}.key exists: choose another name, or delete the old pair first")
    folder.mkdir(parents=True, exist_ok=True)
    mask = os.umask(0o077)
    try:
        public, secret = zmq.auth.create_certificates(folder, name)
    finally:
        os.umask(mask)
    os.chmod(public, 0o644)
    return public, secret


def read_key(path: str | Path, secret: bool = False) -> tuple[bytes, bytes]:
    """Return the public key, and the secret one if that is asked for."""
    try:
        public, private = zmq.auth.load_certificate(path)
    except (OSError, ValueError, IndexError):
        raise InputError(f"{path} is not a readable key file: make one with `lzn keygen`") from None
    if secret and private is None:
        raise InputError(f"{path} holds only a public key: use the .key_secret file")
    if len(public) != 40 or (private and len(private) != 40):
        raise InputError(f"{path} is damaged: make a new pair with `lzn keygen`")
    return public, private or b""


class ClientKeys(NamedTuple):
    public: bytes
    secret: bytes
    server: bytes

    def fit(self, socket: zmq.Socket) -> None:
        socket.curve_publickey, socket.curve_secretkey, socket.curve_serverkey = self


def client_keys(secret_key: str | None, server_key: str | None) -> ClientKeys | None:
    if bool(secret_key) != bool(server_key):
        raise InputError("encryption needs both this end's secret key and the other end's public key: give both")
    return (
        ClientKeys(*read_key(secret_key, secret=True), read_key(server_key)[0]) if secret_key and server_key else None
    )


def check_allowed_keys(secret_key: str | None, allowed: str | None) -> None:
    if bool(secret_key) != bool(allowed):
        raise InputError("encryption needs both a secret key and a folder of allowed keys: give both")
    if allowed and not Path(allowed).is_dir():
        raise InputError(f"{allowed} is not a folder: put the allowed .key files in one")


class Authenticator:
    """This admits the holders of the public keys in a folder, which may change while it runs."""

    def __init__(self, socket: zmq.Socket, secret_key: str | None, allowed: str | None) -> None:
        self.names: dict[str, str] = {}  # of the key files, by key
        self.refused = self._read_ns = 0
        self._thread = None
        check_allowed_keys(secret_key, allowed)
        if secret_key and allowed:
            self._folder = Path(allowed)
            socket.curve_publickey, socket.curve_secretkey = read_key(secret_key, secret=True)
            socket.curve_server = True
            self._thread = ThreadAuthenticator(socket.context)
            self._thread.start()
            self._thread.configure_curve_callback(credentials_provider=self)

    def reload(self) -> None:
        names = {}
        self._read_ns = self._folder.stat().st_mtime_ns if self._thread else 0
        for path in sorted(self._folder.glob("*.key"), reverse=True) if self._thread else ():
            try:
                names[read_key(path)[0].decode(errors="replace")] = path.stem
            except InputError as error:
                log.warning(error)
        self.names = names

    def callback(self, domain: Any, key: bytes) -> bool:
        if self._folder.stat().st_mtime_ns != self._read_ns or key.decode() not in self.names:
            self.reload()
        self.refused += key.decode() not in self.names
        return key.decode() in self.names

    def close(self) -> None:
        if self._thread:
            self._thread.stop()
