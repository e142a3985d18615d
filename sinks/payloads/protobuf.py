"""Read and write protobuf messages by tables of their fields, since Meshtastic's own definitions are under the GPL."""

import codecs
import math
import re
import struct
from collections.abc import Callable, Iterator, Mapping
from typing import Any

#: A wire type, and what turns that field's data into its value.
Kind = tuple[int, Callable[[Any], Any]]
#: The name and the kind of each field, by its number.
Schema = dict[int, tuple[str, Kind]]


def _float(bits: int) -> float | None:
    (value,) = struct.unpack("<f", bits.to_bytes(4, "little"))
    return float(f"{value:.7g}") if math.isfinite(value) else None


def _signed(bits: int) -> int:
    return (bits + (1 << 31)) % (1 << 32) - (1 << 31)


def text_of(data: bytes) -> str:
    """Decode UTF-8.

    Radios cut text at a number of bytes, so half a letter at its end is left out. Other faults raise ValueError.
    """
    return codecs.getincrementaldecoder("utf-8")().decode(data)


def packed_fixed(data: bytes) -> list[int]:
    if len(data) % 4:
        raise ValueError("it is cut short")
    return [value for (value,) in struct.iter_unpack("<I", data)]


def packed_signed(data: bytes) -> list[int]:
    """Each byte but the last of a number has its top bit set."""
    numbers = re.findall(rb"[\x80-\xff]{0,9}[\x00-\x7f]", data)
    if sum(map(len, numbers)) != len(data):
        raise ValueError("it is cut short")
    return [_signed(sum((octet & 127) << 7 * k for k, octet in enumerate(number))) for number in numbers]


def nested(table: Schema) -> Kind:
    return 2, lambda data: dict(fields(data, table))


WHOLE: Kind = (0, int)
SIGNED: Kind = (0, _signed)
BYTES: Kind = (2, bytes)
TEXT: Kind = (2, text_of)
FIXED: Kind = (5, int)
SIGNED_FIXED: Kind = (5, _signed)
FLOAT: Kind = (5, _float)


def _raw_fields(data: bytes) -> list[Any]:
    from google.protobuf import empty_pb2, message, unknown_fields

    try:
        return list(unknown_fields.UnknownFieldSet(empty_pb2.Empty.FromString(data)))
    except message.DecodeError:
        raise ValueError("it is no protobuf message") from None


def field_numbers(data: bytes) -> list[int]:
    return [field.field_number for field in _raw_fields(data)]


def fields(data: bytes, table: Schema) -> Iterator[tuple[str, Any]]:
    """Give those that the table names, in order. Raise ValueError if the message is malformed."""
    for field in _raw_fields(data):
        if field.field_number in table:
            name, (wire_type, convert) = table[field.field_number]
            if field.wire_type != wire_type:
                raise ValueError(f"its {name} has the wrong type")
            if (value := convert(field.data)) is not None:
                yield name, value


def _varint(value: int) -> bytes:
    value %= 1 << 64
    return bytes([value]) if value < 128 else bytes([value & 127 | 128]) + _varint(value >> 7)


def write_fields(whole: Mapping[int, int] = {}, fixed: Mapping[int, int] = {}, data: Mapping[int, bytes] = {}) -> bytes:
    """Make a message from its fields, by their numbers. A whole number that is 0 is left out, as is usual."""
    parts = {number: _varint(number << 3) + _varint(value) for number, value in whole.items() if value}
    parts |= {number: _varint(number << 3 | 5) + value.to_bytes(4, "little") for number, value in fixed.items()}
    parts |= {number: _varint(number << 3 | 2) + _varint(len(value)) + value for number, value in data.items()}
    return b"".join(parts[number] for number in sorted(parts))
