"""Sample formats: how bytes become complex samples at a full scale of 1, and back."""

import re
from dataclasses import dataclass, replace

import numpy as np

from lzn.pipeline.records import Floats, InputError, Samples

_ALIASES = {
    "cf32": "cf32_le", "fc32": "cf32_le", "cfile": "cf32_le", "complex": "cf32_le", "complex64": "cf32_le",
    "cf64": "cf64_le", "fc64": "cf64_le", "cs32": "ci32_le", "cs24": "ci24_le", "cu16": "cu16_le",
    "cs16": "ci16_le", "sc16": "ci16_le", "ci16": "ci16_le", "complex32s": "ci16_le", "complex32u": "cu16_le",
    "cs8": "ci8", "sc8": "ci8", "complex16s": "ci8", "complex16u": "cu8", "data": "cu8",
    "c16": "ci16_le", "c8": "ci8",
}  # fmt: skip
_DATATYPE = re.compile(r"c(f32|f64|[iu]16|i24|[iu]32)_(le|be)|c([iu]8)(?:_le|_be)?")
_CLIPPING_SAMPLES = 4096


@dataclass(frozen=True, slots=True)
class Format:
    """A format stores I and then Q, each of one kind ("f", "i" or "u") and width."""

    kind: str
    bits: int
    big_endian: bool = False
    antennas: int = 1  # whose values follow each other in each sample
    real: bool = False  # there is no Q
    spare_bits: int = 0  # at the top of each value

    @property
    def name(self) -> str:
        return f"c{self.kind.replace('i', 's')}{self.bits}"

    @property
    def datatype(self) -> str:
        """Return the name that SigMF has for it."""
        return f"c{self.kind}{self.bits}" + ("" if self.bits == 8 else "_be" if self.big_endian else "_le")

    @property
    def sample_bytes(self) -> int:
        return self.bits // (8 if self.real else 4) * self.antennas

    @property
    def _dtype(self) -> np.dtype:
        return np.dtype(f"{'>' if self.big_endian else '<'}{self.kind}{self.bits // 8}")

    @property
    def _full_scale(self) -> float:
        return (1 << self.bits - self.spare_bits - 1) - (0.5 if self.kind == "u" else 0.0)

    def decode(self, raw: bytes | memoryview) -> Samples:
        """`raw` holds whole samples. The result may be a view of it."""
        parts = self._values(raw)
        samples = parts.astype(np.complex64) if self.real else parts.view(np.complex64)
        return samples.reshape(-1, self.antennas) if self.antennas > 1 else samples

    def _values(self, raw: bytes | memoryview) -> Floats:
        if self.bits == 24:
            widened = np.zeros((len(raw) // 3, 4), np.uint8)
            widened[:, 1:] = np.frombuffer(raw, np.uint8).reshape(-1, 3)
            return Format("i", 32)._values(widened.tobytes())
        values = np.frombuffer(raw, self._dtype)
        if values.dtype == np.float32 and values.flags.aligned:
            return values
        if self.kind == "f":
            with np.errstate(over="ignore", invalid="ignore"):
                return values.astype(np.float32)
        parts = np.multiply(values, np.float32(1 / self._full_scale), dtype=np.float32, casting="unsafe")
        if self.kind == "u":
            parts -= 1
        return parts

    def encode(self, samples: Samples) -> bytes:
        parts = np.ascontiguousarray(samples, np.complex64).view(np.float32)
        if self.kind != "f":
            limits = np.iinfo(self._dtype)
            scaled = (parts + (self.kind == "u")) * self._full_scale
            parts = np.clip(np.rint(np.nan_to_num(scaled)), limits.min, limits.max)
        return parts.astype(self._dtype).tobytes()

    def clipped(self, samples: Samples) -> float:
        """Return the share of values at the converter's limit, judged from the first few. Floats have none."""
        if self.kind == "f" or not len(samples):
            return 0.0
        parts = samples[:_CLIPPING_SAMPLES].view(np.float32)
        return np.count_nonzero(np.abs(parts) > 0.99) / parts.size


def find_format(name: str) -> Format | None:
    """Find a format by a usual name, a file extension or a SigMF datatype."""
    match = _DATATYPE.fullmatch(_ALIASES.get(name.lower(), name.lower()))
    if match is None:
        return None
    kind = match[1] or match[3]
    return Format(kind[0], int(kind[1:]), match[2] == "be")


def get_format(name: str) -> Format:
    if (found := find_format(name)) is None:
        raise InputError(f"unknown sample format {name!r}: use cf32, cs16, cs8, cu8 or a complex SigMF datatype")
    return found


CF32 = Format("f", 32)
CS16 = Format("i", 16)
CS8 = Format("i", 8)
CU8 = Format("u", 8)


def _plausible(raw: bytes, candidate: Format) -> bool:
    """Tell whether these bytes look like samples of this format.

    Radio samples crowd around zero. Bytes read the wrong way fill the range, or its ends.
    """
    parts = np.abs(candidate.decode(raw).view(np.float32))
    if candidate.kind == "f":
        exponents = parts[parts != 0].view(np.int32) >> 23
        return not len(exponents) or float(np.mean(np.abs(exponents - 120) > 40)) < 0.1
    halves = np.mean(parts[0::2]), np.mean(parts[1::2])
    return bool(max(halves) < 0.45 and max(halves) <= 4 * min(halves) + 1e-3)


def likelier_format(raw: bytes, stated: Format) -> Format | None:
    """Return another usual format, if the start of a recording fits it and does not fit the stated one."""
    raw = raw[: len(raw) // 48 * 48]
    stated = replace(stated, antennas=1)
    if len(raw) < 4096 or stated.real or _plausible(raw, stated):
        return None
    if stated.kind == "f" and np.mean(~np.isfinite(stated.decode(raw))) > 0.5:
        return None
    for candidate in (CS8, CU8, CS16, CF32):
        if candidate != stated and _plausible(raw, candidate):
            return candidate
    return None
