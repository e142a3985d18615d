"""Paths that move, drift or are jammed: `best` beside `paper`, gr-lora_sdr and lorarx.

python -m bench.paths [--frames 5120] [random] [broken] [overlaid] [named] [crowded] [jammed]
"""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import lzn
from lzn.pipeline.records import Channel, Samples
from lzn.pipeline.simulate.interference import Band, Interferer, dirty, pulses
from lzn.pipeline.simulate.path import RadioPath
from lzn.pipeline.simulate.transmitter import Transmission, air

from . import lorarx, peer
from .parts import run_parts, scratch
from .random_paths import FIRST_BROKEN_SEED, FIRST_OVERLAID_SEED, FRAMES, Scenario, draw
from .scenarios import RATE_HZ, Score, crowd, duration_s, lone, narrowed, receive, score, trial
from .tables import header, row

RECEIVERS = ("best", "paper", "gr-lora_sdr", "lorarx")
_AT_ONCE = 16  # scenarios for each start of GNU Radio
_FIRST_SEED = 200_000


def by_lzn(scenario: Scenario, samples: Samples, receiver: str) -> set[bytes]:
    """`best` has default flags, but for the bandwidth and spreading factors under 7. The others are told the SF."""
    sf = scenario.frames[0].sf
    bandwidth_hz = scenario.frames[0].bandwidth_hz
    sfs = sf if receiver == "paper" else f"{min(sf, 7)}-12"
    heard = lzn.decode(samples, scenario.rate_hz, bw=bandwidth_hz, sf=sfs, receiver=receiver)
    return {one.payload or b"" for one in heard}


def contest(scenarios: Sequence[Scenario], receivers: Sequence[str] = RECEIVERS) -> Iterator[dict[str, set[bytes]]]:
    """For each scenario, the payloads of each receiver that is there."""
    for first in range(0, len(scenarios), _AT_ONCE):
        results = []
        jobs = []
        for index, scenario in enumerate(scenarios[first : first + _AT_ONCE]):
            samples = scenario.samples()
            frame = scenario.frames[0]
            path = scratch() / f"{index}.cf32"
            samples.tofile(path)
            results.append({name: by_lzn(scenario, samples, name) for name in ("best", "paper") if name in receivers})
            if "lorarx" in receivers and lorarx.lorarx_program():
                results[-1]["lorarx"] = lorarx.run_lorarx(path, scenario.rate_hz, frame.bandwidth_hz, frame.sf)
            if frame.sf >= 7:  # below that, it frames a header in a way that no radio does
                jobs.append(
                    (
                        results[-1],
                        {
                            "path": str(path),
                            "rate_hz": scenario.rate_hz,
                            "sfs": [frame.sf],
                            "bandwidth_hz": frame.bandwidth_hz,
                        },
                    )
                )
        if "gr-lora_sdr" in receivers and peer.gnuradio_python():
            for (result, _), run in zip(jobs, peer.run_peer([job for _, job in jobs]), strict=True):
                result["gr-lora_sdr"] = set(map(bytes.fromhex, run["payloads"]))
        yield from results


def tally(scenarios: Sequence[Scenario], results: Iterable[dict[str, set[bytes]]]) -> dict[str, Counter[str]]:
    """By kind: frames `sent`, those of each receiver, those that `only a peer` has, and `false` ones of `best`."""
    counts: dict[str, Counter[str]] = defaultdict(Counter)
    for scenario, result in zip(scenarios, results, strict=True):
        sent = {frame.payload for frame in scenario.frames}
        counts[scenario.kind].update({name: len(heard & sent) for name, heard in result.items()})
        lost = sent.intersection(set().union(*result.values())) - result["best"]
        counts[scenario.kind].update({"sent": len(sent), "only a peer": len(lost), "false": len(result["best"] - sent)})
    return counts


def show(counts: dict[str, Counter[str]]) -> None:
    header("Path", "Frames", "`best`", "`paper`", *RECEIVERS[2:], "Only another", "False")
    for kind, count in counts.items():
        shares = (f"{count[name] / count['sent']:.1%}" if name in count else "" for name in RECEIVERS)
        row(kind[0].upper() + kind[1:], count["sent"], *shares, count["only a peer"], count["false"])
    print(
        *(
            why
            for why, there in ((peer.ABSENT, peer.gnuradio_python()), (lorarx.ABSENT, lorarx.lorarx_program()))
            if not there
        ),
        sep="\n",
    )


def random(n: int) -> None:
    scenarios = [draw(_FIRST_SEED + k) for k in range(max(n // FRAMES, 1))]
    counts = tally(scenarios, contest(scenarios))
    show(counts | {"all": sum(counts.values(), Counter())})


def broken(n: int) -> None:
    scenarios = [draw(FIRST_BROKEN_SEED + k) for k in range(max(n // FRAMES, 1))]
    show(tally(scenarios, contest(scenarios)))


def overlaid(n: int) -> None:
    scenarios = [draw(FIRST_OVERLAID_SEED + k) for k in range(max(n // FRAMES, 1))]
    show(tally(scenarios, contest(scenarios)))


def on_path(frames: Iterable[Transmission], **path: Any) -> list[Transmission]:
    """Each frame on a path of its own."""
    return [replace(frame, path=RadioPath(**path, seed=k)) for k, frame in enumerate(frames)]


def named_scenarios(n: int) -> Iterator[Scenario]:
    """20 bytes at CR 4/5, unless it says otherwise. Slow frames are fewer."""

    def scenario(label: str, sf: int, snr_db: float, frame: dict[str, Any] | None = None, **path: Any) -> Scenario:
        frames = lone(
            sf, max(n >> max(sf - 10, 0), 1), sf=sf, snr_db=snr_db, **({"length": 20, "cr": 1} | (frame or {}))
        )
        spaced = [replace(one, start_s=one.start_s + 10 * (k + 1) * one.symbol_s) for k, one in enumerate(frames)]
        return Scenario(f"SF{sf}, {snr_db} dB, {label}", sf, 2 * frames[0].bandwidth_hz, on_path(spaced, **path))

    for sf, snr_db, doppler_hz in (
        (7, 10, 4),
        (7, 10, 40),
        (7, 10, 100),
        (9, 5, 4),
        (9, 5, 40),
        (12, -5, 4),
        (12, -5, 12),
    ):
        yield scenario(f"fading at {doppler_hz} Hz", sf, snr_db, doppler_hz=doppler_hz)
    yield scenario("settling by 100 Hz in 0.3 s", 12, 0, settle_hz=100)
    yield scenario("falling by 20 dB half way", 9, 25, gain_step_db=-20)
    yield scenario(
        "250 kHz, 140 bytes, 150 Hz/s undone each second",
        10,
        0,
        {"bandwidth_hz": 250e3, "length": 140},
        ramp_hz_per_s=150,
        retune_s=1,
    )
    for sf in (11, 12):
        yield scenario("600 Hz/s", sf, -5, ramp_hz_per_s=600)


def named(n: int) -> None:
    scenarios = list(named_scenarios(max(n // 12, 1)))
    show(tally(scenarios, contest(scenarios)))


def fading_crowd(seed: int, count: int) -> list[Transmission]:
    return on_path(crowd(seed, count, 30, (5, 20), sf=8, length=20, cr=1), doppler_hz=4)


def crowded(n: int) -> None:
    frames = fading_crowd(1, max(n // 5, 1))
    result, cpu = trial(frames, Channel())
    print(f"SF8 crowd, 4 Hz: {result.share:.1%} of {len(frames)}, {len(result.false)} false, {cpu:.2f} CPU s/s")


JAMMERS = {
    "nothing": (),
    "a carrier at 10 dB": (Interferer(10, 21e3),),
    "five carriers at 40 dB": tuple(Interferer(40, hz) for hz in (-51_300, -20_700, 3_100, 29_900, 47_500)),
    "five carriers at 40 dB, 4 kHz apart": tuple(Interferer(40, 1300 + 4e3 * k) for k in range(5)),
    "pulses of 10 µs at 40 dB, 500 a second": (pulses(40, 10e-6, 500),),
    "pulses of 200 µs at 40 dB, 100 a second": (pulses(40, 200e-6, 100),),
}


def under(jammers: tuple[Interferer, ...], frames: Sequence[Transmission], rate_hz: float = RATE_HZ) -> Score:
    blocks = dirty(air(frames, rate_hz, duration_s(frames), 0), Band(jammers), rate_hz, 1.0, 0)
    return score(frames, receive(blocks, [narrowed(frames[0].sf)], rate_hz)[0], rate_hz)


def jammed(n: int) -> None:
    """On the steep part of the curve, at 1 MS/s."""
    levels_db = (-16, -15.5, -15)
    header("Beside the frames", *(f"{snr_db} dB" for snr_db in levels_db), "False")
    for label, jammers in JAMMERS.items():
        results = [under(jammers, lone(20, max(n // 10, 1), sf=8, snr_db=db), 1e6) for db in levels_db]
        row(label[0].upper() + label[1:], *(f"{r.share:.1%}" for r in results), sum(len(r.false) for r in results))


if __name__ == "__main__":
    run_parts(__doc__, (random, broken, overlaid, named, crowded, jammed), "--frames", 5120)
