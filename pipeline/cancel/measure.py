"""Turn what the stages know of a frame into a Reception, in the input's own units."""

import math
from typing import Any

import numpy as np

from lzn.pipeline.decode.frame_reader import Outcome
from lzn.pipeline.lora.waveform import DOWNCHIRPS
from lzn.pipeline.records import OVERSAMPLING, Channel, Reception

from .rebuild import Rebuilt


def _decibels(ratio: float) -> float:
    return 10 * math.log10(max(ratio, 1e-30))


def describe(
    outcome: Outcome, rebuilt: Rebuilt | None, noise: float | None, channel: Channel, ratio: float
) -> Reception:
    """Without a rebuilt frame, power and noise come from the symbols' spectra, which understates a high SNR."""
    reading, decoding = outcome.reading, outcome.decoding
    lock, m = reading.lock, 1 << reading.lock.sf
    preamble_symbols = rebuilt.preamble_symbols if rebuilt else lock.preamble_symbols
    last = float(reading.symbols.times[reading.count - 1])
    (start, anchor, end), _, offsets = reading.track(np.array([-2.0 - preamble_symbols, 0.0, last])).tolist()
    stretch = (end - anchor) / (last * OVERSAMPLING * m)
    cfo_hz = offsets[1] / stretch * channel.bandwidth_hz / m * (-1 if lock.inverted else 1)
    power = rebuilt.power if rebuilt else reading.amplitude**2
    snr = power / noise if noise else reading.peak_snr() / m
    power_dbfs = _decibels(power)
    known: dict[str, Any] = {}
    if decoding is not None:
        layout = decoding.layout
        known = {
            "cr": layout.header.cr,
            "crc": decoding.crc if decoding.good else "bad",
            "payload": decoding.payload,
            "ldro": layout.ldro,
            "implicit": layout.implicit,
            "length": layout.header.length,
            "airtime_s": (preamble_symbols + 2 + DOWNCHIRPS + layout.n_symbols) * m / channel.bandwidth_hz,
        }
    return Reception(
        sample=round(float(rebuilt.start if rebuilt else start) / ratio, 3),
        sync_sample=round(float(anchor) / ratio, 3),
        frequency_hz=channel.frequency_hz,
        offset_hz=channel.offset_hz,
        bandwidth_hz=channel.bandwidth_hz,
        sf=lock.sf,
        sync_word=reading.sync_word(),
        inverted=lock.inverted,
        snr_db=round(_decibels(snr), 2),
        power_dbfs=round(power_dbfs, 2),
        rssi_dbm=None if channel.rssi_offset_db is None else round(power_dbfs + channel.rssi_offset_db, 2),
        cfo_hz=round(float(cfo_hz), 1),
        clock_ppm=round(float(1 / stretch - 1) * 1e6, 2),
        preamble_symbols=preamble_symbols,
        **known,
    )
