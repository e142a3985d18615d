"""How many of the transmissions in a Meshtastic flood are heard, beside a receiver that takes one frame at a time.

python -m bench.flood [relays] [--floods 200]
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from lzn.pipeline.records import Channel
from lzn.pipeline.simulate.path import RadioPath
from lzn.pipeline.simulate.transmitter import Transmission, air

from .parts import run_parts
from .scenarios import duration_s, random_frame, receive, score
from .tables import header, row

_RATE_HZ = 500e3
_SPREAD_S = 1.0
_CAPTURE_DB = 6.0


def floods(count: int, n_relays: int, path: RadioPath) -> list[Transmission]:
    """A packet of 40 bytes on LongFast, and then its relays, which cannot hear each other and start within a second."""
    random = np.random.default_rng(n_relays)
    frames = list[Transmission]()
    at_s = 0.1
    for _ in range(count):
        packet = random.bytes(40)
        for relay in range(1 + n_relays):
            start_s = frames[-relay].stop_s + random.uniform(0.05, _SPREAD_S) if relay else at_s
            fields = {"sf": 11, "bandwidth_hz": 250e3, "cr": 1, "preamble_symbols": 16, "sync_word": 0x2B}
            frame = random_frame(random, start_s=start_s, snr_db=random.uniform(-10, 15), path=path, **fields)
            frames.append(replace(frame, payload=packet[:15] + bytes([relay]) + packet[16:]))
        at_s = max(frame.stop_s for frame in frames[-1 - n_relays :]) + 0.1
    return sorted(frames, key=lambda frame: frame.start_s)


def one_at_a_time(frames: Sequence[Transmission]) -> int:
    """Count what a model of a chip hears. It keeps to the first frame it finds, and needs that 6 dB over any other."""
    count = 0
    busy_until_s = 0.0
    for index, frame in enumerate(frames):
        if frame.sync_s - 6 * frame.symbol_s > busy_until_s:
            near = (one for one in frames[max(index - 9, 0) : index + 9] if one is not frame)
            rivals = [one.snr_db for one in near if one.start_s < frame.stop_s and frame.sync_s < one.stop_s]
            count = count + all(frame.snr_db > one + _CAPTURE_DB for one in rivals)
            busy_until_s = frame.stop_s
    return count


def relays(count: int) -> None:
    frames = floods(count, 4, RadioPath())
    heard, _ = receive(air(frames, _RATE_HZ, duration_s(frames), 0), [Channel(bandwidth_hz=250e3, sfs=(11,))], _RATE_HZ)
    result = score(frames, heard, _RATE_HZ)
    header("Receiver", "Transmissions", "Heard", "False")
    row("lzn", len(frames), f"{result.share:.1%}", len(result.false))
    row("One frame at a time", len(frames), f"{one_at_a_time(frames) / len(frames):.1%}", "")


if __name__ == "__main__":
    run_parts(__doc__, (relays,), "--floods", 200)
