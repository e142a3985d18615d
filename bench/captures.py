"""The recordings of real transmitters in ../shared/captures, which are not part of the project."""

import json
import os
from dataclasses import dataclass
from pathlib import Path

import numpy as np

import lzn
from lzn.ingest.sample_formats import get_format
from lzn.pipeline.channelise.channeliser import Channeliser
from lzn.pipeline.records import Channel, Samples

FOLDER = Path(os.environ.get("LZN_CAPTURES") or Path(__file__).resolve().parents[2] / "shared" / "captures")
ABSENT = "the real captures are absent: put them in ../shared/captures, or set LZN_CAPTURES"


@dataclass(frozen=True, slots=True)
class Capture:
    path: Path
    real: bool  # else mixed from real ones
    format: str
    rate_hz: float
    offset_hz: float
    sf: int
    sync_word: int
    preamble_symbols: int
    payloads: list[bytes]

    def channel_stream(self) -> Samples:
        """At 250 kS/s, with the first frame at a power of 1."""
        samples = get_format(self.format).decode(self.path.read_bytes())
        (stream,) = Channeliser(self.rate_hz, [Channel(self.offset_hz)]).flush(samples)
        return stream / np.float32(10 ** (lzn.decode(stream, 250e3, sf=self.sf)[0].power_dbfs / 20))


def captures() -> list[Capture]:
    if not (FOLDER / "manifest.json").is_file():
        return []
    keys = "real", "format", "sample_rate", "offset_hz", "sf", "sync_word", "preamble"
    return [
        Capture(FOLDER / entry["file"], *(entry[key] for key in keys), list(map(bytes.fromhex, entry["payloads_hex"])))
        for entry in json.loads((FOLDER / "manifest.json").read_text())
    ]


def in_noise(stream: Samples, snr_db: float, copies: int, seed: int) -> Samples:
    """The stream again and again, at random places on the symbol grid, in noise of power 1."""
    random = np.random.default_rng(seed)
    pieces = [part for _ in range(copies) for part in (np.zeros(random.integers(8000, 16_000), np.complex64), stream)]
    clean = np.concatenate([*pieces, np.zeros(8000, np.complex64)]) * np.float32(10 ** (snr_db / 20) / np.sqrt(2))
    return clean + random.standard_normal(2 * len(clean), np.float32).view(np.complex64) * np.float32(np.sqrt(0.5))
