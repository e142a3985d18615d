"""An invitation: one file with all that a gateway needs to dial the service."""

import json
import os
import struct
import tomllib
from pathlib import Path
from typing import NamedTuple

import zmq
from zmq.utils import z85

from lzn.ingest.zeromq.curve import ClientKeys
from lzn.pipeline.records import InputError


class Invitation(NamedTuple):
    name: str
    address: str
    keys: ClientKeys | None


def invite(name: str, address: str, server_key: bytes, allowed: Path, path: Path) -> None:
    """Make a key pair, write the invitation with it, and allow its public key. The secret one is kept nowhere else."""
    for existing in (one for one in (allowed / f"{name}.key", path) if one.exists()):
        raise InputError(f"{existing} exists: choose another name, or delete it to invite that gateway afresh")
    public, secret = zmq.curve_keypair()
    values = {"name": name, "address": address} | {
        f"{kind}_key": key.decode() for kind, key in ClientKeys(public, secret, server_key)._asdict().items()
    }
    lines = [f"{key} = {json.dumps(value, ensure_ascii=False)}" for key, value in values.items()]
    with open(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "w", encoding="utf-8") as file:
        print("# For `lzn gateway SOURCE --invite FILE`. Keep it secret.", *lines, sep="\n", file=file)
    allowed.mkdir(parents=True, exist_ok=True)
    (allowed / f"{name}.key").write_text(f'metadata\ncurve\n    public-key = "{public.decode()}"\n')


def read_invitation(path: str) -> Invitation:
    try:
        values = tomllib.loads(Path(path).read_text(encoding="utf-8-sig"))
        keys = ClientKeys(*(values[f"{kind}_key"].encode() for kind in ClientKeys._fields))
        if any(len(z85.decode(key)) != 32 for key in keys):
            raise ValueError
        return Invitation(str(values["name"]), str(values["address"]), keys)
    except OSError as error:
        raise InputError(f"cannot read {path} ({error.strerror}): check the path") from None
    except (ValueError, KeyError, AttributeError, struct.error):
        raise InputError(f"{path} is no invitation, or is damaged: make another with `lzn invite`") from None
