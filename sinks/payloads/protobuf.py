"""Read a protobuf message by a table of its fields, since Meshtastic's own definitions are under the GPL."""

import math
import struct
from collections.abc import Callable, Iterator, Mapping
from typing import Any

#: A wire type, and what turns that field's data into its value.
Kind = tuple[int, Callable[[Any], Any]]


def _float(bits: int) -> float | None:
    (value,) = struct.unpack("<f", bits.to_bytes(4, "little"))
    return float(f"{value:.7g}") if math.isfinite(value) else None


def _signed(bits: int) -> int:
    return (bits + (1 << 31)) % (1 << 32) - (1 << 31)


WHOLE: Kind = (0, int)
SIGNED: Kind = (0, _signed)
BYTES: Kind = (2, bytes)
TEXT: Kind = (2, bytes.decode)
FIXED: Kind = (5, int)
SIGNED_FIXED: Kind = (5, _signed)
FLOAT: Kind = (5, _float)


def fields(data: bytes, table: Mapping[int, tuple[str, Kind]]) -> Iterator[tuple[str, Any]]:
    """Those that the table names, in order. Raises ValueError if the message is malformed."""
    from google.protobuf import empty_pb2, message, unknown_fields

    try:
        parsed = empty_pb2.Empty.FromString(data)
    except message.DecodeError:
        raise ValueError("it is no protobuf message") from None
    for field in unknown_fields.UnknownFieldSet(parsed):
        if field.field_number in table:
            name, (wire_type, convert) = table[field.field_number]
            if field.wire_type != wire_type:
                raise ValueError(f"its {name} has the wrong type")
            if (value := convert(field.data)) is not None:
                yield name, value
