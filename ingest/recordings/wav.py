"""WAV and RF64 recordings, with I on the left and Q on the right, or with one real channel."""

import logging
import struct
from pathlib import Path

from lzn.ingest.sample_formats import Format
from lzn.pipeline.records import InputError

from .recording import Capture, Recording
from .stored import Stored

_PCM = 1
_FLOAT = 3
_EXTENSIBLE = 0xFFFE
_KINDS = {
    (_PCM, 8): "u",
    (_PCM, 16): "i",
    (_PCM, 24): "i",
    (_PCM, 32): "i",
    (_FLOAT, 32): "f",
    (_FLOAT, 64): "f",
}
log = logging.getLogger("lzn")


def is_wav(head: bytes) -> bool:
    return head[:4] in (b"RIFF", b"RF64", b"BW64") and head[8:12] == b"WAVE"


def _format(body: bytes, path: Path) -> tuple[Format, float]:
    code, channels, rate_hz, _, _, bits = struct.unpack_from("<HHIIHH", body)
    if code == _EXTENSIBLE:
        (code,) = struct.unpack_from("<H", body, 24)
    if channels not in (1, 2):
        raise InputError(f"{path} has {channels} channels: record I and Q as two, or real samples as one")
    if (code, bits) not in _KINDS:
        raise InputError(f"{path} is a compressed or unusual WAV: save it as PCM or float")
    return Format(_KINDS[code, bits], bits, real=channels == 1), float(rate_hz)


def open_wav(source: Stored) -> Recording:
    path = source.path
    total = source.size_bytes or 0
    described = None
    long_size = None
    center_hz = None
    with source.open() as file:
        if not is_wav(file.read(12)):
            raise InputError(f"{path} has no WAV header: if it holds bare samples, give --format and --rate")
        try:
            while (header := struct.unpack("<4sI", file.read(8)))[0] != b"data":
                body = file.read(min(header[1], 256))
                file.seek(header[1] + header[1] % 2 - len(body), 1)
                if header[0] == b"fmt ":
                    described = _format(body, path)
                elif header[0] == b"ds64":
                    (long_size,) = struct.unpack_from("<Q", body, 8)
                elif header[0] == b"auxi" and len(body) >= 36 and not body.startswith((b"<", b"\xff\xfe")):
                    center_hz = float(struct.unpack_from("<I", body, 32)[0]) or None  # after two timestamps
        except (struct.error, EOFError):
            described = None
        if described is None:
            raise InputError(f"{path} has a damaged WAV header: give --format and --rate to read it as bare samples")
        start = file.tell()
        size = long_size if header[1] == 0xFFFFFFFF and long_size else header[1]
        file.seek(min(start + size + size % 2, total))
        after = file.read(max(min(8, total - file.tell()), 0))
        another_chunk = (
            after[:4].replace(b" ", b"").isalnum() and file.tell() + int.from_bytes(after[4:], "little") <= total
        )
    if start + size > total or (after and not (size and another_chunk)):
        log.warning(f"{path}: the length in its header is wrong; reading to the end of the file")
        size = total - start
    return Recording(path.stem, source.open, *described, (Capture(start, size, center_hz=center_hz),))
