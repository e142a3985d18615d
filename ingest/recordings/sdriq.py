"""SDRangel's recordings: a header of 32 bytes, and then I and Q in 16 bits, or in 24 of 32."""

import struct
import zlib

from lzn.ingest.sample_formats import CS16, Format
from lzn.pipeline.records import LATEST_NS, InputError

from .recording import Capture, Recording
from .stored import Stored

_HEADER = struct.Struct("<IQQIII")  # rate, centre, time, bits, filler, and the CRC-32 of all those
_FORMATS = {16: CS16, 24: Format("i", 32, spare_bits=8)}
_LATEST_IN_SECONDS = 10**11  # older versions count the time in seconds, and newer ones in milliseconds


def open_sdriq(source: Stored) -> Recording:
    size_bytes = source.size_bytes or 0
    with source.open() as file:
        head = file.read(min(_HEADER.size, size_bytes)).ljust(_HEADER.size, b"\0")
    rate_hz, center_hz, stamp, bits, _, crc = _HEADER.unpack(head)
    if crc != zlib.crc32(head[:-4]) or bits not in _FORMATS:
        raise InputError(
            f"{source.path} has no sound SDRangel header: give --format and --rate to read it as bare samples"
        )
    time_ns = stamp * (10**9 if stamp < _LATEST_IN_SECONDS else 10**6)
    capture = Capture(
        _HEADER.size,
        size_bytes - _HEADER.size,
        0,
        float(center_hz) or None,
        time_ns if 0 < time_ns < LATEST_NS else None,
    )
    return Recording(source.path.stem, source.open, _FORMATS[bits], float(rate_hz) or None, (capture,))
