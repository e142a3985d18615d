"""`lzn plot`."""

import functools
import os
from pathlib import Path
from typing import Any

import numpy as np

from lzn.cli.console import Progress, log
from lzn.cli.options import Arguments, Given, Positional
from lzn.ingest.recordings.recording import Recording
from lzn.pipeline.channelise.channeliser import Channeliser
from lzn.pipeline.receiver.gateway_stream import GatewayStream
from lzn.pipeline.records import PREAMBLE_USED, Batch, Channel, Excerpt, InputError, Reception, Samples
from lzn.pipeline.symbols.dechirp import DOWN, cut_tones
from lzn.pipeline.symbols.workspace import make_workspace
from lzn.settings import values
from lzn.settings.radio import RADIO, make_plan
from lzn.settings.setting import Setting
from lzn.sinks.rows import printable
from lzn.sinks.views.plots import overview, synchronisation


def _span(value: Any) -> tuple[float, float]:
    first, _, stop = value.partition(":")
    return values.number(0, 1e9)(first or 0), values.number(0, 1e9)(stop or 1e9)


ARGUMENTS = Arguments(
    [Positional("file", "a recording")],
    radio=RADIO,
    own={
        "out": Setting(values.text, "the picture to write (default: the recording's name with .png)"),
        "frame": Setting(values.whole(1, 10**9), "draw this frame's synchronisation instead; the first is 1"),
        "span": Setting(_span, "only this part, in seconds, as FROM:TO"),
    },
)


def _windows(recording: Recording, heard: Reception, sdr_ppm: float) -> tuple[Samples, Samples, int]:
    rate_hz = recording.runs()[0].rate_hz
    count = min(heard.preamble_symbols, PREAMBLE_USED)
    first, stop = (max(round(heard.sync_sample + k * heard.symbol_s * rate_hz), 0) for k in (-count - 4, 4))
    channeliser = Channeliser(
        rate_hz, [Channel(heard.offset_hz, heard.bandwidth_hz, heard.frequency_hz, sdr_ppm=sdr_ppm)], first
    )
    (origin,) = channeliser.positions
    (ratio,) = channeliser.ratios
    outputs = []
    for chunk in recording.chunks():
        outputs += channeliser.push(chunk.first_antenna[max(first - chunk.position, 0) : stop - chunk.position].copy())
        if chunk.stop >= stop:
            break
    excerpt = Excerpt(np.concatenate(outputs + channeliser.flush()), origin)
    workspace = make_workspace(heard.sf)
    cfo_bins = heard.cfo_hz * heard.symbol_s * (-1 if heard.inverted else 1)
    tones = functools.partial(
        cut_tones, excerpt, workspace, anchor=heard.sync_sample * ratio, cfo_bins=cfo_bins, inverted=heard.inverted
    )
    return tones(first_symbol=-count - 2, count=count + 2), tones(first_symbol=0, count=2, direction=DOWN), count


def run(given: Given) -> None:
    radio = given.radio
    own = given.own
    recording = given.one_recording(given.typed.file)
    out = Path(own.get("out") or Path(given.typed.file).with_suffix(".png").name)
    first_run = recording.runs()[0]
    total = recording.n_samples or 0
    first, stop = (min(round(at_s * first_run.rate_hz), total) for at_s in own.get("span", (0, 1e9)))
    if first >= stop:
        raise InputError(
            f"there is nothing to draw: {given.typed.file} lasts {total / first_run.rate_hz:.3f} s; check --span"
        )
    if out.suffix.lower() not in (".png", ".svg", ".pdf", ".jpg") or not os.access(out.parent, os.W_OK):
        raise InputError(f"cannot draw into {out}: name a .png, .svg, .pdf or .jpg in a writable folder")
    stream = GatewayStream(recording.name, make_plan(radio))
    batch = Batch()
    progress = Progress()
    for chunk in recording.chunks():
        batch += stream.push(chunk)
        progress.show(f"decoding: {chunk.stop / total:.0%}")
    batch += stream.finish()
    progress.clear()
    failed = [
        failure.reception
        for failure in batch.failures
        if failure.is_frame and failure.reception not in batch.receptions
    ]
    heard = sorted(batch.receptions + failed, key=lambda one: one.sample)
    name = printable(Path(given.typed.file).name)
    if own.get("frame", 0) > len(heard):
        raise InputError(f"{given.typed.file} has {len(heard)} frame(s): choose one of the numbers in its plain plot")
    if "frame" in own:
        one = heard[own["frame"] - 1]
        title = f"{name}, frame {own['frame']}: SF{one.sf}, {one.snr_db:.1f} dB, offset {one.cfo_hz:.0f} Hz"
        figure = synchronisation(*_windows(recording, one, radio.get("ppm") or stream.clock.ppm), title)
    else:
        figure = overview(
            recording.chunks(), first_run, (first, stop), heard, f"{name}: {len(batch.receptions)} frames"
        )
    figure.savefig(out, dpi=100)
    log.info(f"wrote {out}")
