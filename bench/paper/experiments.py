"""The paper's experiments, cut into seeded tasks that each take some seconds."""

import contextlib
import functools
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any
from unittest import mock

import numpy as np

from lzn.pipeline.coarse_sync import paper as paper_coarse
from lzn.pipeline.coarse_sync import spectra as grid
from lzn.pipeline.records import Channel
from lzn.pipeline.simulate.transmitter import Transmission

from ..captures import captures, in_noise
from ..rivals import SYNCHRONISERS, lzn_sync, pyramid
from ..rivals.trace import Trace, distinct
from ..scenarios import crowd, lone, narrowed, random_frame, receive, record, score
from . import analytic
from .contest import Tally, contest, found

_GRIDS = {"(1,1)": ((0, 0),), "(2,1)": ((0, 0), (0, 1)), "(1,2)": ((0, 0), (1, 0)), "(2,2)": paper_coarse.GRID}


def _trace(frames: list[Transmission], seed: int) -> Trace:
    return Trace(record(frames, seed), narrowed(frames[0].sf, ldro=False))


def sensitivity(sf: int, snr_db: float, n: int, seed: int) -> Iterator[Tally]:
    frames = lone(seed, n, sf=sf, snr_db=snr_db)
    return contest(_trace(frames, seed), [frame.payload for frame in frames], frames, ["OpenLoRa"])


def ablation(sf: int, snr_db: float, n: int, seed: int) -> Iterator[Tally]:
    """Grids are named by delays, then frequencies."""
    frames = lone(seed, n, sf=sf, snr_db=snr_db)
    trace = _trace(frames, seed)
    searches = {name: lzn_sync.search(trace, points) for name, points in _GRIDS.items()} | {
        "(4,4)": lzn_sync.search_quarters(trace)
    }
    refine = functools.cache(lambda hypothesis: lzn_sync.refine(trace, hypothesis))
    for name, hypotheses in searches.items():
        # Only a hypothesis at a frame's own preamble can find it, and one success is enough.
        near = (
            [h for h in hypotheses if abs(h.boundary / 250e3 - f.sync_s + 2 * f.symbol_s) < f.symbol_s / 2]
            for f in frames
        )
        hits = sum(any(found([f], distinct([refine(h)]))[0] for h in own) for f, own in zip(frames, near, strict=True))
        yield Tally(name, "detected", hits, n)


def load(sf: int, per_s: float, n: int, seed: int) -> Iterator[Tally]:
    """Frames before and after the counted ones keep the channel as busy at the ends."""
    margin = round(per_s * lone(0, 1, sf=sf)[0].stop_s)
    frames = crowd(seed, n + 2 * margin, per_s, sf=sf)
    counted = frames[margin : margin + n]
    return contest(_trace(frames, seed), [frame.payload for frame in counted], counted)


def _two_users(
    sf: int, n: int, seed: int, place: Callable[[np.random.Generator], tuple[float, float, float]]
) -> Iterator[Tally]:
    """`place` gives the other frame's delay in symbols, the target's SNR and the other's."""
    random = np.random.default_rng(seed)
    targets = []
    others = []
    for k in range(n):
        delay, own_db, other_db = place(random)
        target = random_frame(random, sf=sf, snr_db=own_db)
        targets.append(replace(target, start_s=(110 * k + 45 + random.random()) * target.symbol_s))
        others.append(
            random_frame(random, sf=sf, snr_db=other_db, start_s=targets[-1].start_s + delay * target.symbol_s)
        )
    trace = _trace(targets + others, seed)
    for method, synchronise in SYNCHRONISERS.items():
        yield Tally(method, "detected", sum(found(targets, synchronise(trace))), n)
    yield Tally("best", "decoded", sum(score(targets, receive([trace.samples], [trace.channel])[0]).found), n)


def offset(sf: int, symbols: float, n: int, seed: int) -> Iterator[Tally]:
    return _two_users(sf, n, seed, lambda random: (symbols, random.uniform(0, 10), random.uniform(0, 10)))


def sir(sf: int, sir_db: float, n: int, seed: int) -> Iterator[Tally]:
    """The other frame's payload covers the target's preamble."""
    return _two_users(sf, n, seed, lambda random: (-random.uniform(13, 30), 10, 10 - sir_db))


def field(sf: int, sir_db: float, n: int, seed: int) -> Iterator[Tally]:
    """Two real LoRaWAN devices, added at random offsets, with the weaker 10 dB over the noise."""
    devices = [c for c in captures() if "device_" in c.path.name]
    random = np.random.default_rng(seed)
    mixes = []
    streams = [capture.channel_stream() for capture in devices]
    for _ in range(n // 2):
        mix = np.zeros(2 * max(map(len, streams)), np.complex64)
        for stream, gain_db in zip(streams, random.permutation([0, -sir_db]), strict=True):
            first = random.integers(len(mix) - len(stream))
            mix[first : first + len(stream)] += stream * 10 ** (gain_db / 20) * np.exp(2j * np.pi * random.random())
        mixes.append(mix)
    trace = Trace(
        in_noise(np.concatenate(mixes), 10, 1, seed),
        Channel(sfs=(sf,), sync_words=(0x34,), preamble_symbols=8, ldro=False),
    )
    return contest(trace, [capture.payloads[0] for capture in devices] * (n // 2))


@contextlib.contextmanager
def _counting(m: int) -> Iterator[Counter[str]]:
    """Counts NumPy's transforms, and each M bins that the compiled search works out. Its outer loop runs uncompiled."""
    counts: Counter[str] = Counter()

    def counted(transform: Callable[..., Any], each: Callable[..., int]) -> Callable[..., Any]:
        return lambda *values, **named: (counts.update(ffts=each(*values)), transform(*values, **named))[1]

    with (
        mock.patch.object(np.fft, "fft", counted(np.fft.fft, lambda rows, *_: rows.size // rows.shape[-1])),
        mock.patch.object(paper_coarse, "cell_powers", counted(grid.cell_powers, lambda _, __, out: out.size // m)),
        mock.patch.object(paper_coarse, "_intersect", paper_coarse._intersect.py_func),
    ):
        yield counts


def ffts(sf: int, snr_db: float, n: int, seed: int) -> Iterator[Tally]:
    """Per window on noise alone; per hypothesis on frames."""
    busy = _trace(lone(seed, n, sf=sf, snr_db=snr_db), seed)
    idle = replace(busy, samples=in_noise(np.zeros(64 * busy.size, np.complex64), 0, 1, seed))
    hypotheses = {method: list(synchroniser.search(busy)) for method, synchroniser in SYNCHRONISERS.items()}
    searches = {method: synchroniser.search for method, synchroniser in SYNCHRONISERS.items()} | {
        "Pyramid": pyramid.receive
    }
    for method, search in searches.items():
        with _counting(busy.m) as counts:
            list(search(idle))
        yield Tally(method, "per window", counts["ffts"], len(idle.samples) // idle.size)
    for method, own in hypotheses.items():
        with _counting(busy.m) as counts:
            for hypothesis in own:
                SYNCHRONISERS[method].refine(busy, hypothesis)
        yield Tally(method, "per hypothesis", counts["ffts"], len(own))


@dataclass(frozen=True, slots=True)
class Task:
    run: Callable[[int, float, int, int], Iterator[Tally]]
    sf: int
    x: float
    n: int
    seed: int

    @property
    def name(self) -> str:
        return f"{self.run.__name__}_sf{self.sf}_{self.x:g}_n{self.n}_seed{self.seed}"


def tasks(quick: bool, repeats: int, seed: int) -> list[Task]:
    """`repeats` multiplies every sample size."""
    planned: list[Task] = []

    def add(run: Any, sf: int, xs: Any, n: int, batches: int, quick_n: int, quick_step: int) -> None:
        points = [float(x) for x in xs][:: quick_step if quick else 1]
        seeds = range(seed * 1000, seed * 1000 + repeats * (1 if quick else batches))
        planned.extend(Task(run, sf, x, quick_n if quick else n, one) for x in points for one in seeds)

    for sf, floor_db in ((8, -12), (10, -17.5)):
        add(analytic.one_user, sf, floor_db + np.arange(-5, 1.6, 0.5), 1000, 5 if sf == 8 else 2, 300, 1)
        add(analytic.two_users, sf, [*range(-48, -8, 4), *range(-8, 3, 1)], 1000, 2 if sf == 8 else 1, 200, 2)
        add(ablation, sf, floor_db + np.arange(-2, 4.1, 0.5), 100, 3 if sf == 8 else 1, 20, 2)
        steps_db = np.array([-4, -3, -2, -1, 0, 1, 2, 3, 4, 6, 9, 15, 22])
        add(sensitivity, sf, floor_db + steps_db, 100 if sf == 8 else 50, 2 if sf == 8 else 1, 10, 2)
        add(load, sf, [5, 60, 20, 40][: 2 if quick else 4 if sf == 8 else 3], 100 if sf == 8 else 60, 1, 15, 1)
    add(offset, 8, [-12.25, -8, -4, -2, -1, -0.5, 0, 0.25, 0.5, 0.75, 1, 2, 4, 8, 10.5, 12.25], 40, 1, 12, 2)
    add(sir, 8, range(-24, 1, 4), 40, 1, 12, 2)
    add(ffts, 8, [0], 10, 1, 4, 1)
    if captures():
        add(field, 7, [0, -6, -12], 40, 1, 8, 2)
    return planned
