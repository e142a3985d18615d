"""The header that GNU Radio's ZeroMQ sinks put before the samples when "Pass Tags" is on."""

import struct
from dataclasses import dataclass
from typing import Any

_HEADER = struct.Struct("<HBQQ")
_START = b"\xf0\x5f\x01"
_CONSTANTS = {0x00: True, 0x01: False, 0x06: None}
_NUMBERS = {0x03: ">i", 0x04: ">d", 0x05: ">dd", 0x0B: ">Q", 0x0D: ">q"}
_SYMBOL = 0x02
_PAIR = 0x07
_VECTOR = 0x08
_DICT = 0x09
_ARRAY = 0x0A
_TUPLE = 0x0C
_ARRAY_ITEM_BYTES = (1, 1, 2, 2, 4, 4, 8, 8, 4, 8, 8, 16)
_MAX_TAGS = 10_000


@dataclass(frozen=True, slots=True)
class Tagged:
    index: int  # of the first item
    tags: dict[str, tuple[int, Any]]  # by key: the item it is on, and its value
    body: memoryview


def _value(data: memoryview, at: int) -> tuple[Any, int]:
    """Return one serialised PMT, and where it ends. Arrays are skipped."""
    kind = data[at]
    at = at + 1
    if kind in _CONSTANTS:
        return _CONSTANTS[kind], at
    if kind in _NUMBERS:
        return struct.unpack_from(_NUMBERS[kind], data, at)[0], at + struct.calcsize(_NUMBERS[kind])
    if kind == _SYMBOL:
        stop = at + 2 + struct.unpack_from(">H", data, at)[0]
        return bytes(data[at + 2 : stop]).decode(errors="replace"), stop
    if kind == _ARRAY:
        item, count, padding = struct.unpack_from(">BIB", data, at)
        return None, at + 6 + padding + count * _ARRAY_ITEM_BYTES[item]
    if kind not in (_PAIR, _DICT, _VECTOR, _TUPLE):
        raise ValueError(kind)
    count, at = (2, at) if kind in (_PAIR, _DICT) else (struct.unpack_from(">I", data, at)[0], at + 4)
    items = []
    for _ in range(count):
        value, at = _value(data, at)
        items.append(value)
    return tuple(items), at


def read_tags(message: memoryview) -> Tagged | None:
    """Read a message's tags, or return None if it does not start with a whole header."""
    if message[:3] != _START:
        return None
    try:
        _, _, index, count = _HEADER.unpack_from(message)
        if count > _MAX_TAGS:
            return None
        tags = {}
        at = _HEADER.size
        for _ in range(count):
            (item,) = struct.unpack_from("<Q", message, at)
            key, at = _value(message, at + 8)
            value, at = _value(message, at)
            _, at = _value(message, at)
            tags[str(key)] = item, value
    except (struct.error, IndexError, ValueError, RecursionError):
        return None
    return Tagged(index, tags, message[at:]) if at <= len(message) else None
