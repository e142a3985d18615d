"""What the receivers decode: in noise, in crowds and on real signals.

python -m bench.reach [--frames 1000] [targets] [scatter] [floors] [losses] [real] [impaired] [neighbour]
                      [noise]
"""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

import lzn
from lzn.pipeline.records import Channel
from lzn.pipeline.simulate.transmitter import Transmission, air

from .captures import ABSENT, captures, in_noise
from .impairments import NAMES, impair
from .losses import STAGES, channelised, stages_reached, with_perfect_sync
from .parts import run_parts
from .scenarios import RATE_HZ, crowd, duration_s, lone, mixed, narrowed, pairs, receive, record, score, trial
from .tables import header, row

_BATCH = 100
_STEP_DB = 0.5


def _targets(n: int) -> Iterator[tuple[str, list[Transmission], Channel]]:
    for sf, must_db, aim_db in ((8, -14, -14.7), (10, -19.5, -20)):
        for snr_db in (must_db, aim_db):
            yield f"SF{sf} at {snr_db} dB", lone(1, n, sf=sf, snr_db=snr_db), narrowed(sf)
        yield f"SF{sf} at {must_db} dB, default flags", lone(2, n, sf=sf, snr_db=must_db), Channel()
        yield (
            f"SF{sf} at {must_db} dB, as software sends it",
            lone(3, n, sf=sf, snr_db=must_db, hardware=False),
            narrowed(sf),
        )
    for sf, snr_db in ((7, -11), (8, -14), (9, -16.75), (10, -19.5)):
        yield f"SF{sf} at {snr_db} dB, 300 Hz/s", lone(4, n, sf=sf, snr_db=snr_db, drift_hz_per_s=300), narrowed(sf)
    for sf, per_s in ((8, 60), (8, 200), (8, 500), (10, 60), (10, 120)):
        yield f"SF{sf} at {per_s} frames/s", crowd(5, n, per_s, sf=sf), narrowed(sf)
    yield "Pairs at SF8, 0 to 20 dB apart", pairs(6, 2 * n), narrowed(8)
    yield "SF7 to 12 mixed, 10 frames/s", mixed(7, n), narrowed(7, sfs=(7, 8, 9, 10, 11, 12))
    yield "SF8 at -13.5 dB, no CRC", lone(8, n, sf=8, snr_db=-13.5, has_crc=False), narrowed(8)
    yield "SF8 at 60 frames/s, no CRC, CR 4/5", crowd(9, n, 60, sf=8, has_crc=False, cr=1), narrowed(8)
    short = [replace(frame, payload=frame.payload[: k % 4]) for k, frame in enumerate(crowd(10, n, 60, sf=8))]
    yield "SF8 at 60 frames/s, 0 to 3 bytes", short, narrowed(8)


def targets(n: int) -> None:
    header("Scenario", "Frames", "Decoded", "False")
    for label, frames, channel in _targets(n):
        result, _ = trial(frames, channel)
        row(label, len(frames), f"{result.share:.1%}", len(result.false))
    for sf, snr_db in ((8, -11.2), (10, -17.2)):
        result, _ = trial(lone(11, n, sf=sf, snr_db=snr_db), narrowed(sf, receiver="paper", detect_only=True))
        row(f"SF{sf} at {snr_db} dB, only synchronised, by `paper`", n, f"{result.share:.1%}", len(result.false))


def scatter(n: int) -> None:
    """In the densest crowd one lost frame can hide many, so one run says little."""
    shares = [trial(crowd(seed, n, 500, sf=8), narrowed(8))[0].share for seed in range(5, 15)]
    print(f"SF8 at 500 frames/s, ten runs of {n}: {np.mean(shares):.1%}, from {min(shares):.1%} to {max(shares):.1%}")


def lowest_snr_db(lost: Callable[[float, int], int], batches: int, allowed: int, guess_db: float) -> float:
    """The lowest step at which at most `allowed` frames are lost in all batches. `guess_db` only saves time."""

    def passes(snr_db: float) -> bool:
        total = 0
        return all((total := total + lost(snr_db, batch)) <= allowed for batch in range(batches))

    snr_db = round(guess_db / _STEP_DB) * _STEP_DB
    if passes(snr_db):
        while passes(snr_db - _STEP_DB):
            snr_db -= _STEP_DB
        return snr_db
    while not passes(snr_db := snr_db + _STEP_DB):
        if snr_db > guess_db + 15:
            return float("inf")
    return snr_db


def floors(n: int, sfs: Sequence[int] = range(7, 13)) -> None:
    n = max(n, _BATCH)
    header("SF", "`best`, CR 4/8", "`paper`, CR 4/8", "`best`, CR 4/5", "`paper`, CR 4/5")
    for sf in sfs:
        cells = []
        for receiver, cr, sf8_db in (("best", 4, -15), ("paper", 4, -11.6), ("best", 1, -13.5), ("paper", 1, -10.4)):

            def lost(snr_db: float, batch: int, sf: int = sf, cr: int = cr, receiver: str = receiver) -> int:
                frames = lone(batch, _BATCH, sf=sf, cr=cr, snr_db=snr_db)
                return trial(frames, narrowed(sf, receiver=receiver), batch)[0].found.count(False)

            floor_db = lowest_snr_db(lost, n // _BATCH, n // 100, sf8_db - 2.75 * (sf - 8))
            cells.append(f"{floor_db:.1f} dB")
        row(sf, *cells)


def losses(n: int) -> None:
    header("Scenario", *map(str.capitalize, STAGES), "Decoded with perfect synchronisation")
    for sf, snr_db in ((8, -15), (8, -16), (8, -17), (10, -20.5), (10, -21.5), (10, -22.5)):
        frames = lone(17, n, sf=sf, snr_db=snr_db)
        stream = channelised(record(frames))
        reached = stages_reached(frames, stream)
        counts = [*(reached[stage] for stage in STAGES), with_perfect_sync(frames, stream)]
        row(f"SF{sf} at {snr_db} dB", *(f"{count / n:.1%}" for count in counts))


def real(n: int) -> None:
    found = [capture for capture in captures() if capture.real]
    copies = max(n // 100, 1)
    header("Recording", "SF", "`best`", "`paper`")
    for capture in found:
        stream = capture.channel_stream()
        floor_db = {}
        for receiver in ("best", "paper"):

            def lost(snr_db: float, batch: int, receiver: str = receiver) -> int:
                flags = {"sf": capture.sf, "sync_word": capture.sync_word, "receiver": receiver}  # noqa: B023
                heard = lzn.decode(in_noise(stream, snr_db, copies, batch), RATE_HZ, **flags)  # noqa: B023
                missing = Counter(capture.payloads * copies) - Counter(one.payload for one in heard)  # noqa: B023
                return missing.total()

            guess_db = -11 - 2.75 * (capture.sf - 7) + 2 * (receiver == "paper")
            floor_db[receiver] = lowest_snr_db(lost, 10, copies * len(capture.payloads), guess_db)
        row(f"`{capture.path.stem}`", capture.sf, *(f"{one:.1f} dB" for one in floor_db.values()))
    if not found:
        print(ABSENT)


def impaired(n: int) -> None:
    for name in NAMES:
        cells = []
        for snr_db in (-11, 0, 20):
            frames = lone(12, n // 5, sf=8, snr_db=snr_db)
            samples = impair(name, record(frames))
            best, paper = (score(frames, receive([samples], [narrowed(8, receiver=r)])[0]) for r in ("best", "paper"))
            cells.append(f"{snr_db} dB {best.share:.1%} / {paper.share:.1%} ({len(best.false)} false)")
        print(f"{name}, best / paper, of {n // 5}: {'; '.join(cells)}", flush=True)


def neighbour(n: int) -> None:
    """On the steep part of the curve, where half a dB shows."""
    for rate_hz in (1e6, 2.048e6, 2.4e6, 10e6):
        cells = []
        for snr_db, beside in ((-16, False), (-16, True), (-16.5, False)):
            frames = lone(18, n, sf=8, snr_db=snr_db)
            loud = lone(19, n * beside, sf=8, snr_db=snr_db + 35, offset_hz=200e3)
            heard, _ = receive(air(frames + loud, rate_hz, duration_s(frames), 0), [narrowed(8)], rate_hz)
            cells.append(f"{snr_db} dB {'beside it' if beside else 'alone'} {score(frames, heard, rate_hz).share:.1%}")
        print(f"a neighbour 35 dB stronger, {rate_hz / 1e6:g} MS/s, of {n}: {', '.join(cells)}", flush=True)


def noise(n: int) -> None:
    heard, _ = receive(air([], RATE_HZ, 3.6 * n, 13), [Channel()])
    header("Noise alone, with default flags", "False frames")
    row(f"{3.6 * n / 60:.0f} minutes", len(heard))


if __name__ == "__main__":
    run_parts(__doc__, (targets, scatter, floors, losses, real, impaired, neighbour, noise), "--frames", 1000)
