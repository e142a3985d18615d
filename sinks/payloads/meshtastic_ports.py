"""What a Meshtastic packet holds once it is decrypted. The fields' numbers are those of Meshtastic's protobufs."""

from typing import Any

from .meaning import Content, place
from .protobuf import (
    BYTES,
    FIXED,
    FLOAT,
    SIGNED,
    SIGNED_FIXED,
    TEXT,
    WHOLE,
    Kind,
    Schema,
    field_numbers,
    fields,
    nested,
    packed_fixed,
    packed_signed,
    text_of,
)


def _node(number: int) -> str:
    return f"{number & 0xFFFFFFFF:08x}"


def _numbered(first: int, kind: Kind, *names: str) -> Schema:
    return {number: (name, kind) for number, name in enumerate(names, first)}


_UNKNOWN_SNR = -128
_NODE_NUMBER: Kind = (0, _node)
_NODES: Kind = (2, lambda data: list(map(_node, packed_fixed(data))))
_SNRS: Kind = (2, lambda data: [None if one == _UNKNOWN_SNR else one / 4 for one in packed_signed(data)])

_DATA: Schema = {1: ("port", WHOLE), 2: ("payload", BYTES), 3: ("", WHOLE), 9: ("flags", WHOLE), 10: ("", BYTES)}
_DATA |= _numbered(4, FIXED, "", "", "request_id", "reply_id", "")
_DEVICE = {1: ("battery_percent", WHOLE), 5: ("uptime_s", WHOLE)}
_DEVICE |= _numbered(2, FLOAT, "voltage_v", "channel_use_percent", "airtime_percent")
_ENVIRONMENT = {
    7: ("air_quality_index", WHOLE),
    13: ("wind_direction_deg", WHOLE),
    21: ("soil_moisture_percent", WHOLE),
}
_ENVIRONMENT |= _numbered(1, FLOAT, "temperature_c", "humidity_percent", "pressure_hpa", "gas_resistance_mohm")
_ENVIRONMENT |= _numbered(5, FLOAT, "voltage_v", "current_ma") | {22: ("soil_temperature_c", FLOAT)}
_ENVIRONMENT |= _numbered(8, FLOAT, "distance_mm", "light_lux", "white_lux", "infrared_lux", "ultraviolet_lux")
_ENVIRONMENT |= _numbered(14, FLOAT, "wind_speed_m_s", "weight_kg", "wind_gust_m_s", "wind_lull_m_s")
_ENVIRONMENT |= _numbered(18, FLOAT, "radiation_ur_h", "rain_1h_mm", "rain_24h_mm")
_AIR = _numbered(1, WHOLE, "pm1_ug_m3", "pm2_5_ug_m3", "pm10_ug_m3") | {13: ("co2_ppm", WHOLE)}
_AIR |= _numbered(23, FLOAT, "voc_index", "nox_index")
_POWER = _numbered(1, FLOAT, *(f"ch{k}_{name}" for k in range(1, 9) for name in ("voltage_v", "current_ma")))
_METRICS = {2: _DEVICE, 3: _ENVIRONMENT, 4: _AIR, 5: _POWER}
#: By port: its name, and its fields. Those without fields hold text.
_PORTS: dict[int, tuple[str, Schema | None]] = {
    1: ("text", None),
    3: (
        "position",
        _numbered(1, SIGNED_FIXED, "latitude", "longitude") | {3: ("altitude_m", SIGNED), 4: ("time", FIXED)},
    ),
    4: (
        "node",
        _numbered(1, TEXT, "id", "long_name", "short_name")
        | {5: ("hardware", WHOLE), 7: ("role", WHOLE), 8: ("public_key", (2, bytes.hex))},
    ),
    5: ("routing", {3: ("error", WHOLE)}),
    6: ("admin", {}),
    8: (
        "waypoint",
        {1: ("id", WHOLE), 4: ("expires", WHOLE)}
        | _numbered(2, SIGNED_FIXED, "latitude", "longitude")
        | _numbered(6, TEXT, "name", "description"),
    ),
    10: ("detection", None),
    11: ("alert", None),
    66: ("range_test", None),
    67: ("telemetry", {1: ("time", FIXED)} | {number: ("metrics", nested(one)) for number, one in _METRICS.items()}),
    70: (
        "traceroute",
        {1: ("route", _NODES), 2: ("snrs_db", _SNRS), 3: ("route_back", _NODES), 4: ("snrs_back_db", _SNRS)},
    ),
    71: (
        "neighbours",
        {3: ("interval_s", WHOLE), 4: ("neighbours", nested({1: ("node", _NODE_NUMBER), 2: ("snr_db", FLOAT)}))},
    ),
}
_LAST_PORT = 511


def is_beyond_doubt(plain: bytes) -> bool:
    """Tell whether it starts just as a radio writes a packet of a known port, and has no unknown field.

    That all but fixes its first four bytes, which a packet under another key matches less than once in a million.
    """
    if not (len(plain) > 4 and plain[0] == 0x08 and plain[1] in _PORTS and plain[2] == 0x12):
        return False
    numbers = field_numbers(plain)
    return numbers == sorted(set(numbers) & _DATA.keys())


def read_data(plain: bytes) -> tuple[str | None, Content]:
    """Return the text and the content. There is no MAC, so this raises ValueError unless all of it parses."""
    data = dict(fields(plain, _DATA))
    if plain[:1] != b"\x08" or not 0 < data["port"] <= _LAST_PORT:  # a radio writes the port first
        raise ValueError("it has no port")
    kind, table = _PORTS.get(data["port"], (f"port {data['port']}", {}))
    body = data.get("payload", b"")
    found: dict[str, Any] = {}
    for name, value in fields(body, table) if table else ():
        found |= (
            value if name == "metrics" else {name: [*found.get(name, ()), value] if name == "neighbours" else value}
        )
    where = place(found.pop("latitude", 0) / 1e7, found.pop("longitude", 0) / 1e7)
    if kind == "waypoint":  # it is not where its sender is
        where = {"waypoint": where} if where else {}
    about: Content = {key: data[key] for key in ("request_id", "reply_id") if key in data}
    about["ok_to_mqtt"] = bool(data.get("flags", 0) & 1)
    return text_of(body) if table is None else None, {"type": kind} | where | found | about
