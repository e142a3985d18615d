"""What lzn publishes by MQTT: its own JSON, or what the maps of Meshtastic's and MeshCore's communities take."""

import base64
import contextlib
import hmac
import json
import os
import secrets
import struct
import time
from collections import OrderedDict
from datetime import UTC, datetime
from typing import TYPE_CHECKING, NamedTuple
from urllib.parse import quote

from lzn.pipeline.records import InputError, Reception
from lzn.sinks.payloads import meshcore, meshtastic
from lzn.sinks.payloads.protobuf import write_fields
from lzn.sinks.rows import as_row, to_json
from lzn.sinks.state import state_folder

from .output import rssi_dbm

if TYPE_CHECKING:
    from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

_PACKETS_KEPT = 10_000
_TOKEN_S = 3600
_BY_LORA = 1


class Message(NamedTuple):
    topic: str
    payload: bytes | str


def _secret() -> bytes:
    """Return this installation's secret, which makes its observers differ from anyone else's of the same names."""
    path = state_folder() / "observer-secret"
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with (
            contextlib.suppress(FileExistsError),
            open(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "w") as file,
        ):
            file.write(secrets.token_hex(32))
        if len(secret := path.read_bytes().strip()) < 32:
            raise InputError(f"{path} is damaged: restore it, or delete it to become a new observer")
        return secret
    except OSError as error:
        raise InputError(f"cannot use {path} ({error.strerror}): set XDG_STATE_HOME to a writable folder") from None


class Observer:
    """It gives each reception as JSON, on `ROOT/GATEWAY`. The others are formats that nodes or maps act on."""

    usual_root: str | None = "lzn"
    is_for_a_mesh = False  # what is old must not be published
    logs_in_each_gateway = False

    def __init__(self, root: str) -> None:
        self._root = root

    def message(self, heard: Reception) -> Message | None:
        return Message(f"{self._root}/{quote(heard.gateway, safe='')}", to_json(as_row(heard)))

    def login(self, gateway: str, host: str) -> tuple[str, str] | None:
        """Return the user and the password for a broker whose address names none."""
        return None

    def status(self, heard: Reception, is_online: bool) -> Message | None:
        return None


class MeshtasticObserver(Observer):
    """It gives a ServiceEnvelope for a gateway's first copy of each packet whose sender agrees to that."""

    usual_root = None
    is_for_a_mesh = True

    def __init__(self, root: str) -> None:
        super().__init__(root)
        self._secret = _secret()
        self._seen = OrderedDict[tuple[str, str | None], None]()

    def message(self, heard: Reception) -> Message | None:
        payload = heard.payload or b""
        copy = (heard.gateway, heard.packet_id)
        if (
            heard.protocol != "meshtastic"
            or copy in self._seen
            or not meshtastic.may_go_to_mqtt(payload, heard.content)
        ):
            return None
        self._seen[copy] = None
        if len(self._seen) > _PACKETS_KEPT:
            self._seen.popitem(last=False)
        header = meshtastic.read_header(payload)
        channel = (heard.content or {})["channel"]
        node = "!" + hmac.digest(self._secret, b"meshtastic " + heard.gateway.encode(), "sha256")[:4].hex()
        heard_s = int((heard.time or datetime.now(UTC)).timestamp())
        packet = write_fields(
            whole={
                3: header.channel_hash, 9: header.hop_limit, 10: header.wants_ack, 12: rssi_dbm(heard),
                15: header.hop_start, 18: header.next_hop, 19: header.relay, 21: _BY_LORA,
            },
            fixed={
                1: header.sender, 2: header.to, 6: header.number, 7: heard_s & 0xFFFFFFFF,
                8: int.from_bytes(struct.pack(">f", heard.snr_db)),
            },
            data={5: payload[meshtastic.HEADER_BYTES :]},
        )  # fmt: skip
        envelope = write_fields(data={1: packet, 2: channel.encode(), 3: node.encode()})
        return Message(f"{self._root}/2/e/{channel.translate(dict.fromkeys(b'/+#', '_'))}/{node}", envelope)


class MeshcoreObserver(Observer):
    """It gives every copy of every packet but direct messages. Each gateway has a key, and logs in with it."""

    usual_root = None
    is_for_a_mesh = True
    logs_in_each_gateway = True

    def __init__(self, root: str) -> None:
        super().__init__(root)
        self._secret = _secret()

    def message(self, heard: Reception) -> Message | None:
        packet = meshcore.parse(heard.payload or b"") if heard.protocol == "meshcore" else None
        if packet is None or packet.kind == meshcore.DIRECT_TEXT or heard.payload is None:
            return None
        when = heard.time or datetime.now(UTC)
        fields = {
            "type": "PACKET", "direction": "rx", "time": f"{when:%H:%M:%S}",
            "date": f"{when.day}/{when.month}/{when.year}",
            "len": len(heard.payload), "packet_type": packet.kind, "route": "F" if packet.floods else "D",
            "payload_len": len(packet.body), "raw": heard.payload.hex().upper(), "SNR": round(heard.snr_db, 1),
            "RSSI": rssi_dbm(heard), "duration": round(1000 * (heard.airtime_s or 0)), "hash": packet.digest.upper(),
        }  # fmt: skip
        return self._message(heard.gateway, "packets", when, fields)

    def status(self, heard: Reception, is_online: bool) -> Message:
        radio = f"{(heard.frequency_hz or 0) / 1e6:.3f},{heard.bandwidth_hz / 1e3:g},{heard.sf},{4 + (heard.cr or 1)}"
        fields = {
            "status": "online" if is_online else "offline",
            "radio": radio,
            "model": "SDR",
            "client_version": "lzn",
        }
        return self._message(heard.gateway, "status", datetime.now(UTC), dict(fields))

    def login(self, gateway: str, host: str) -> tuple[str, str]:
        """The password is a JWT, but for its signature, which is in hex."""
        public_key = self._public_key(gateway)
        now_s = int(time.time())
        claims = {"publicKey": public_key, "iat": now_s, "exp": now_s + _TOKEN_S, "aud": host}
        parts = (
            json.dumps(part, separators=(",", ":")).encode() for part in ({"alg": "Ed25519", "typ": "JWT"}, claims)
        )
        signed = b".".join(base64.urlsafe_b64encode(part).rstrip(b"=") for part in parts)
        return f"v1_{public_key}", f"{signed.decode()}.{self._key(gateway).sign(signed).hex().upper()}"

    def _key(self, gateway: str) -> "Ed25519PrivateKey":
        from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

        return Ed25519PrivateKey.from_private_bytes(
            hmac.digest(self._secret, b"meshcore " + gateway.encode(), "sha256")
        )

    def _public_key(self, gateway: str) -> str:
        return self._key(gateway).public_key().public_bytes_raw().hex().upper()

    def _message(self, gateway: str, kind: str, when: datetime, fields: dict[str, object]) -> Message:
        public_key = self._public_key(gateway)
        whole = {"origin": gateway, "origin_id": public_key, "timestamp": when.isoformat()} | fields
        return Message(
            f"{self._root}/{public_key}/{kind}", json.dumps({key: str(value) for key, value in whole.items()})
        )


OBSERVERS = {"lzn": Observer, "meshtastic": MeshtasticObserver, "meshcore": MeshcoreObserver}
