"""The stream that `lzn gateway` sends. docs/formats.md specifies it."""

import contextlib
import math
import re
import struct
from collections import defaultdict

import numpy as np

from lzn.ingest.packing import NoiseFloor, pack_samples, unpack_samples
from lzn.ingest.sample_formats import CF32, CS8, CS16, CU8, Format
from lzn.pipeline.records import LATEST_NS, MAX_RATE_HZ, Chunk, InputError, Run, Samples

MAGIC = b"LZNS"
_ONE_ANTENNA, _SEVERAL_ANTENNAS, _PACKED = 1, 2, 3  # versions. The lowest that will do is sent, for older readers
_MOST_PACKED_SAMPLES = 1 << 21
_REAL = 1  # in place of the format, in a packed message
_COARSEST_DEVIATIONS = 0.6  # of the noise: a larger step would cost sensitivity
MAX_MESSAGE_BYTES = 1 << 24
MAX_POSITION = 1 << 52  # a float still holds fractions of a sample
_HEADER = struct.Struct("<4sBBHIQQq5dff")
_SESSION_AT = 12
_FORMATS = (CF32, CS16, CS8, CU8)
_NAME = re.compile(r"[^\x00-\x1f\x7f-\x9f]{1,64}")
_CREST = 5.0  # times the RMS: keeps one impulse from setting the scale for a whole message


def check_name(name: str) -> str:
    if not _NAME.fullmatch(name):
        raise InputError(f"{name[:70]!r} is no gateway name: use 1 to 64 printable characters")
    return name


def _scale(chunk: Chunk, sample_format: Format) -> float:
    """Return the value that full scale stands for, so that few bits are well used at any level."""
    if sample_format.kind == "f":
        return 1.0
    parts = np.abs(np.nan_to_num(chunk.samples.ravel().view(np.float32), posinf=0, neginf=0))
    pieces = np.square(parts[: len(parts) // 64 * 64].reshape(-1, 64), dtype=float).mean(axis=1)
    loudest = _CREST * math.sqrt(pieces.max()) if len(pieces) else math.inf
    return float(np.float32(min(float(parts.max()) * 1.01, loudest, 1e38))) or 1.0


def _message(name: str, chunk: Chunk, version: int, code: int, scale: float, body: bytes | memoryview) -> bytes:
    run = chunk.run
    encoded = name.encode()
    header = _HEADER.pack(
        MAGIC, version, code | run.antennas - 1 << 4, len(encoded), len(chunk.samples), run.session,
        chunk.position, chunk.time_ns, run.rate_hz, run.center_hz or 0, run.shift_hz,
        run.bandwidth_hz or 0, run.sdr_rate_hz or 0, scale, chunk.clipped,
    )  # fmt: skip
    return b"".join([header, encoded, bytes(-len(encoded) % 8), body])


def plain_message(name: str, chunk: Chunk, sample_format: Format, body: bytes | memoryview, scale: float = 1) -> bytes:
    """The body is the chunk's samples, already in that format."""
    version = _ONE_ANTENNA if chunk.run.antennas == 1 else _SEVERAL_ANTENNAS
    return _message(name, chunk, version, _FORMATS.index(sample_format), scale, body)


def pack(name: str, chunk: Chunk, sample_format: Format, rescale: bool = True) -> bytes:
    scale = _scale(chunk, sample_format) if rescale and len(chunk.samples) else 1.0
    with np.errstate(all="ignore"):
        body = sample_format.encode(chunk.samples if scale == 1 else chunk.samples / np.float32(scale))
    return plain_message(name, chunk, sample_format, body, scale)


class Packer:
    """It packs one gateway's chunks. Without a format, they take as few bits as their noise allows.

    Where it may `rescale`, a message has 16 bits in place of 8 if a loud signal would make those too coarse.
    """

    def __init__(self, name: str, sample_format: Format | None, rescale: bool) -> None:
        self._name = name
        self._format = sample_format
        self._rescale = rescale
        self._floors: dict[object, NoiseFloor] = defaultdict(NoiseFloor)

    def __call__(self, chunk: Chunk) -> bytes:
        sample_format = self._format
        if not len(chunk.samples) or (sample_format and not (self._rescale and sample_format.bits == 8)):
            return pack(self._name, chunk, sample_format or CS8, self._rescale)
        deviation = self._floors[chunk.run.stream].deviation(chunk.samples)
        if sample_format is None:
            return _message(self._name, chunk, _PACKED, _REAL * chunk.run.real, *pack_samples(chunk.samples, deviation))
        coarse = _scale(chunk, sample_format) / 128 > _COARSEST_DEVIATIONS * deviation
        return pack(self._name, chunk, CS16 if coarse else sample_format)


def sender(message: memoryview) -> str:
    """Return the gateway's name. Raise InputError unless this starts as a message of a known version."""
    if len(message) < _HEADER.size or message[:4] != MAGIC:
        raise InputError("a message is not from `lzn gateway`: for bare samples, set format and rate")
    if message[4] not in (_ONE_ANTENNA, _SEVERAL_ANTENNAS, _PACKED):
        raise InputError(f"a message has stream version {message[4]}, not 1 to 3: upgrade lzn at both ends")
    if len(message) > MAX_MESSAGE_BYTES:
        raise InputError("a message is over the limit of 16 MiB: send shorter ones")
    size = int.from_bytes(message[6:8], "little")
    return check_name(bytes(message[_HEADER.size : _HEADER.size + size]).decode(errors="replace"))


def session_of(message: memoryview) -> int | None:
    """Return the session of a message that has passed `sender`, or None if it says that the source has ended."""
    count, session = _HEADER.unpack_from(message)[4:6]
    return session if count else None


def restamped(message: memoryview, session: int, shift_ns: int) -> bytearray:
    """Return a copy of a message that has passed `sender`, with another session and its time moved."""
    fields = list(_HEADER.unpack_from(message))
    copy = bytearray(message)
    struct.pack_into("<QQq", copy, _SESSION_AT, session, fields[6], min(max(fields[7] + shift_ns, 0), LATEST_NS - 1))
    return copy


def ending_of(message: memoryview) -> bytes:
    """Return a message that ends the stream of one that has passed `sender`."""
    fields = list(_HEADER.unpack_from(message))
    fields[1:5] = _ONE_ANTENNA, 0, 1, 0
    return _HEADER.pack(*fields) + b"-".ljust(8, b"\0")


def _samples(body: memoryview, version: int, code: int, count: int, antennas: int, scale: float) -> Samples:
    if version == _PACKED and 0 < count * antennas <= _MOST_PACKED_SAMPLES:
        with contextlib.suppress(ValueError):
            return unpack_samples(body, scale, count, antennas)
    elif version != _PACKED and code < len(_FORMATS) and len(body) == count * antennas * _FORMATS[code].sample_bytes:
        samples = _FORMATS[code].decode(body)
        if scale != 1:
            with np.errstate(all="ignore"):
                samples = samples * np.float32(scale)
        return samples.reshape(-1, antennas) if antennas > 1 else samples
    raise InputError("a message is truncated or damaged: check the link")


def unpack(message: memoryview) -> Chunk:
    sender(message)
    _, version, code, name_bytes, count, session, position, time_ns, *numbers = _HEADER.unpack_from(message)
    rate_hz, center_hz, shift_hz, bandwidth_hz, sdr_rate_hz, scale, clipped = numbers
    body = message[_HEADER.size + name_bytes + -name_bytes % 8 :]
    antennas, code = (1, code) if version == _ONE_ANTENNA else (1 + (code >> 4), code & 15)
    samples = _samples(body, version, code, count, antennas, scale)
    sound = all(map(math.isfinite, numbers)) and position < MAX_POSITION and 0 <= time_ns < LATEST_NS
    sound = sound and 1e3 <= rate_hz <= MAX_RATE_HZ and 0 <= sdr_rate_hz <= MAX_RATE_HZ and 0 <= center_hz < 1e12
    sound = sound and abs(shift_hz) <= MAX_RATE_HZ and not 0 < sdr_rate_hz < 1e3
    if not (sound and (bandwidth_hz == 0 or rate_hz / 4 <= bandwidth_hz <= rate_hz)):
        raise InputError("a message has an impossible rate, time or counter: check the sender")
    real = version == _PACKED and code == _REAL
    run = Run(rate_hz, center_hz or None, session, shift_hz, bandwidth_hz or None, sdr_rate_hz or None, antennas, real)
    return Chunk(run, position, samples, time_ns, clipped)
