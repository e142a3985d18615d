"""Turn the link's messages into bytes and back, checking every field against its annotation.

A message is one ZeroMQ part of at most 9 MiB. It has `LZN`, a byte for the version, a byte for the kind's place in
KINDS, and the head's length in four bytes, lowest first. The head is the fields as a JSON array, compressed by raw
deflate. Some kinds then have a body. That of an item of samples is a series of stream messages, each after its length
in four bytes.

It uses only Python's own library, since a gateway installs no more than NumPy, Numba and pyzmq.
"""

import functools
import json
import struct
import types
import typing
import zlib
from collections.abc import Callable
from typing import Annotated, Any

from lzn.pipeline.records import InputError

from .messages import KINDS

_MAGIC = b"LZN"
VERSION = 1
_HEADER = struct.Struct("<3sBBI")
_MOST_HEAD_BYTES = 1 << 18
_RAW_DEFLATE = -15

_Check = Callable[[Any], Any]


def deflate(data: bytes, strategy: int = zlib.Z_DEFAULT_STRATEGY) -> bytes:
    compressor = zlib.compressobj(wbits=_RAW_DEFLATE, strategy=strategy)
    return compressor.compress(data) + compressor.flush()


def inflate(data: bytes | memoryview, most_bytes: int) -> bytes:
    """Raise ValueError if it is damaged, or would be longer."""
    try:
        plain = (decompressor := zlib.decompressobj(_RAW_DEFLATE)).decompress(data, most_bytes + 1)
    except zlib.error as error:
        raise ValueError(error) from None
    if len(plain) > most_bytes or not decompressor.eof:
        raise ValueError("it is too long, or cut short")
    return plain


def _checking(holds: Callable[[Any], bool], convert: _Check = lambda value: value) -> _Check:
    def check(value: Any) -> Any:
        if not holds(value):
            raise ValueError
        return convert(value)

    return check


def _of_fields(kinds: list[Any], make: Callable[..., Any]) -> _Check:
    checks = list(map(_checker, kinds))
    return _checking(
        lambda value: type(value) is list and len(value) == len(checks),
        lambda value: make(*[check(one) for check, one in zip(checks, value, strict=True)]),
    )


@functools.cache
def _checker(kind: Any) -> _Check:
    origin = typing.get_origin(kind)
    arguments = typing.get_args(kind)
    if origin in (typing.Union, types.UnionType):
        check = _checker(arguments[0])
        return lambda value: None if value is None else check(value)
    if origin is tuple:
        return _of_fields(list(arguments), lambda *values: values)
    if kind is bool or origin is dict:
        return _checking(lambda value: type(value) is (origin or kind))
    if origin is not Annotated:
        return _of_fields(list(typing.get_type_hints(kind, include_extras=True).values()), kind)
    plain, *limits = arguments
    if plain in (int, float):  # NaN fails every comparison
        return _checking(lambda value: type(value) in (int, plain) and limits[0] <= value <= limits[1], plain)
    if plain is bytes:
        return _checking(lambda value: type(value) is str and len(value) <= 2 * limits[0], bytes.fromhex)
    if plain is str:
        return _checking(lambda value: type(value) is str and len(value.encode().decode()) <= limits[0])
    each = _checker(typing.get_args(plain)[0])
    return _checking(
        lambda value: type(value) is list and len(value) <= limits[0], lambda value: list(map(each, value))
    )


def _plain(value: Any) -> Any:
    return value.hex() if isinstance(value, bytes) else value.item()  # one of NumPy's numbers


def encode(message: tuple[Any, ...], body: bytes = b"") -> bytes:
    head = deflate(json.dumps(message, separators=(",", ":"), default=_plain).encode())
    return _HEADER.pack(_MAGIC, VERSION, KINDS.index(type(message)), len(head)) + head + body


def kind_of(data: bytes | memoryview) -> Any:
    """Return the type of a message without reading it."""
    if len(data) < _HEADER.size or data[:3] != _MAGIC or (data[3] == VERSION and data[4] >= len(KINDS)):
        raise InputError("a message is not from lzn: check what dials this address")
    if data[3] != VERSION:
        raise InputError(f"a message has link version {data[3]}, not {VERSION}: upgrade lzn at both ends")
    return KINDS[data[4]]


def decode(data: bytes | memoryview) -> tuple[Any, memoryview]:
    """Return a message and the body that follows it. Anything that is not sound raises InputError."""
    kind = kind_of(data)
    stop = _HEADER.size + _HEADER.unpack_from(data)[3]
    try:
        message = _checker(kind)(json.loads(inflate(data[_HEADER.size : stop], _MOST_HEAD_BYTES)))
    except (ValueError, RecursionError):
        raise InputError(f"a {kind.__name__} message is damaged or out of bounds: check the sender's version") from None
    return message, memoryview(data)[stop:]
