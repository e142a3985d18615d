"""The stream that `lzn gateway` sends. docs/formats.md specifies it."""

import math
import re
import struct
from dataclasses import replace

import numpy as np

from lzn.ingest.sample_formats import CF32, CS8, CS16, CU8, Format
from lzn.pipeline.records import LATEST_NS, MAX_RATE_HZ, Chunk, InputError, Run

MAGIC = b"LZNS"
_ONE_ANTENNA, _SEVERAL_ANTENNAS = 1, 2  # versions. The first is sent wherever it will do, for older servers
MAX_MESSAGE_BYTES = 1 << 24
MAX_POSITION = 1 << 52  # a float still holds fractions of a sample
_HEADER = struct.Struct("<4sBBHIQQq5dff")
_FORMATS = (CF32, CS16, CS8, CU8)
_NAME = re.compile(r"[^\x00-\x1f\x7f-\x9f]{1,64}")
_CREST = 5.0  # times the RMS: keeps one impulse from setting the scale for a whole message


def check_name(name: str) -> str:
    if not _NAME.fullmatch(name):
        raise InputError(f"{name[:70]!r} is no gateway name: use 1 to 64 printable characters")
    return name


def _scale(chunk: Chunk, sample_format: Format) -> float:
    """The value that full scale stands for, so that few bits are well used at any level."""
    if sample_format.kind == "f":
        return 1.0
    parts = np.abs(np.nan_to_num(chunk.samples.ravel().view(np.float32), posinf=0, neginf=0))
    pieces = np.square(parts[: len(parts) // 64 * 64].reshape(-1, 64), dtype=float).mean(axis=1)
    loudest = _CREST * math.sqrt(pieces.max()) if len(pieces) else math.inf
    return float(np.float32(min(float(parts.max()) * 1.01, loudest, 1e38))) or 1.0


def pack(name: str, chunk: Chunk, sample_format: Format, rescale: bool = True) -> bytes:
    run, encoded = chunk.run, name.encode()
    scale = _scale(chunk, sample_format) if rescale else 1.0
    version = _ONE_ANTENNA if run.antennas == 1 else _SEVERAL_ANTENNAS
    header = _HEADER.pack(
        MAGIC, version, _FORMATS.index(sample_format) | run.antennas - 1 << 4,
        len(encoded), len(chunk.samples), run.session,
        chunk.position, chunk.time_ns, run.rate_hz, run.center_hz or 0, run.shift_hz,
        run.bandwidth_hz or 0, run.sdr_rate_hz or 0, scale, chunk.clipped,
    )  # fmt: skip
    with np.errstate(all="ignore"):
        samples = chunk.samples if scale == 1 else chunk.samples / np.float32(scale)
        return b"".join([header, encoded, bytes(-len(encoded) % 8), sample_format.encode(samples)])


def sender(message: memoryview) -> str:
    """The gateway's name. Raises InputError unless this starts as a message of a known version."""
    if len(message) < _HEADER.size or message[:4] != MAGIC:
        raise InputError("a message is not from `lzn gateway`: for bare samples, set format and rate")
    if message[4] not in (_ONE_ANTENNA, _SEVERAL_ANTENNAS):
        raise InputError(f"a message has stream version {message[4]}, not 1 or 2: upgrade lzn at both ends")
    if len(message) > MAX_MESSAGE_BYTES:
        raise InputError("a message is over the limit of 16 MiB: send shorter ones")
    size = int.from_bytes(message[6:8], "little")
    return check_name(bytes(message[_HEADER.size : _HEADER.size + size]).decode(errors="replace"))


def session_of(message: memoryview) -> int | None:
    """For a message that has passed `sender`. None if it says that the source has ended."""
    count, session = _HEADER.unpack_from(message)[4:6]
    return session if count else None


def unpack(message: memoryview) -> Chunk:
    sender(message)
    _, version, code, name_bytes, count, session, position, time_ns, *numbers = _HEADER.unpack_from(message)
    rate_hz, center_hz, shift_hz, bandwidth_hz, sdr_rate_hz, scale, clipped = numbers
    body = message[_HEADER.size + name_bytes + -name_bytes % 8 :]
    antennas, code = (1, code) if version == _ONE_ANTENNA else (1 + (code >> 4), code & 15)
    if code >= len(_FORMATS) or len(body) != count * antennas * _FORMATS[code].sample_bytes:
        raise InputError("a message is truncated or damaged: check the link")
    sound = all(map(math.isfinite, numbers)) and position < MAX_POSITION and 0 <= time_ns < LATEST_NS
    sound = sound and 1e3 <= rate_hz <= MAX_RATE_HZ and 0 <= sdr_rate_hz <= MAX_RATE_HZ and 0 <= center_hz < 1e12
    sound = sound and abs(shift_hz) <= MAX_RATE_HZ and not 0 < sdr_rate_hz < 1e3
    if not (sound and (bandwidth_hz == 0 or rate_hz / 4 <= bandwidth_hz <= rate_hz)):
        raise InputError("a message has an impossible rate, time or counter: check the sender")
    samples = replace(_FORMATS[code], antennas=antennas).decode(body)
    run = Run(rate_hz, center_hz or None, session, shift_hz, bandwidth_hz or None, sdr_rate_hz or None, antennas)
    with np.errstate(all="ignore"):
        return Chunk(run, position, samples if scale == 1 else samples * np.float32(scale), time_ns, clipped)
