"""`lzn scan`."""

import shlex
import sys
import tempfile
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import asdict
from pathlib import Path

from lzn.cli.console import Progress, gentle_stop, log
from lzn.cli.options import SOURCES, Arguments, Given, Positional
from lzn.ingest.live.sample import record_sample
from lzn.ingest.recordings.recording import Recording
from lzn.pipeline.receiver.band_scan import RANGE_S, RARE_BANDWIDTHS_HZ, USUAL_BANDWIDTHS_HZ, Finding, onsets, survey
from lzn.pipeline.receiver.compile_ahead import compile_ahead
from lzn.pipeline.records import Chunk, Run, show_hz
from lzn.settings import values
from lzn.settings.common import JSON, SOCKET
from lzn.settings.presets import PRESETS
from lzn.settings.radio import STREAM, TUNING, make_plan, make_source
from lzn.settings.setting import Setting
from lzn.sinks.rows import printable, to_json

_SEARCHED_SAMPLES = 8e6
_LONGEST_S = 600.0


ARGUMENTS = Arguments(
    [Positional("files", SOURCES, "+")],
    radio={**STREAM, "gain": TUNING["gain"]},
    own={
        "seconds": Setting(
            values.number(1e-3, 1e6), "search all of this much (default: the best 8M samples, of 10 s if it is live)"
        ),
        "socket": SOCKET,
        "json": JSON,
    },
)


def _command(given: Given, files: list[str], findings: list[Finding]) -> str:
    widths_hz = {found.bandwidth_hz for found in findings}
    words = ["lzn", "decode", *files[:-1], *given.source_arguments(files[-1])]
    words += ["--bw", show_hz(*widths_hz)] if len(widths_hz) == 1 else []
    for offset_hz, frequency_hz, width_hz in sorted({(f.offset_hz, f.frequency_hz, f.bandwidth_hz) for f in findings}):
        own = f":{show_hz(width_hz)}" * (len(widths_hz) > 1)
        words += (
            ["--offset", show_hz(offset_hz) + own]
            if frequency_hz is None
            else ["--channel", show_hz(frequency_hz) + own]
        )
    words += ["--sf", ",".join(map(str, sorted({found.sf for found in findings})))]
    words += ["--sync-word", ",".join(sorted({f"0x{found.sync_word:02x}" for found in findings}))]
    if any(layouts := {found.implicit for found in findings if found.frames}):
        words += ["--implicit", "auto" if len(layouts) > 1 else layouts.pop() or ""]
    polarities = {found.inverted for found in findings}
    return shlex.join(words + (["--iq", "both" if False in polarities else "inverted"] if True in polarities else []))


def _search(recording: Recording, asked_s: float | None) -> list[Finding]:
    first_run = recording.runs()[0]
    progress = Progress()
    passes = 0
    total = min(recording.n_samples or 0, round((asked_s or _LONGEST_S) * first_run.rate_hz))

    def chunks() -> Iterator[Chunk]:
        nonlocal passes
        passes += 1
        for chunk in recording.chunks():
            if chunk.position >= total or chunk.run.center_hz != first_run.center_hz:
                return
            progress.show(f"pass {passes}: {min(chunk.stop / total, 1):.0%}")
            yield chunk

    ranges = [(0, total)]
    count = max(round(_SEARCHED_SAMPLES / first_run.rate_hz / RANGE_S), 2)
    if not asked_s and total > 1.5 * count * RANGE_S * first_run.rate_hz:
        ranges = onsets(chunks(), first_run, count)
    if (searched := sum(stop - first for first, stop in ranges)) < (recording.n_samples or 0):
        where = "its first" if len(ranges) == 1 else "its most promising"
        log.info(f"searching {where} {searched / first_run.rate_hz:.3g} s; --seconds S searches all of the first S")
    findings = survey(chunks, first_run, USUAL_BANDWIDTHS_HZ, ranges)
    if not any(found.frames for found in findings):
        rare = survey(chunks, first_run, RARE_BANDWIDTHS_HZ, ranges)
        findings = rare if any(found.frames for found in rare) else findings or rare
    progress.clear()
    return findings


def _fitting_preset(found: Finding) -> str | None:
    """Return the first that would hear it beside the centre, which is where a preset knows of a network."""
    if found.frequency_hz is None or not found.frames:
        return None
    for name, preset in PRESETS.items():
        plan = make_plan({"preset": [preset]})
        for one in plan.usual if plan.at_centre else plan.channels:
            is_near = abs((one.frequency_hz or 0) - found.frequency_hz) < one.bandwidth_hz / 5
            if (
                is_near
                and one.bandwidth_hz == found.bandwidth_hz
                and found.sf in one.sfs
                and one.accepts(found.sync_word)
            ):
                return name
    return None


def _scan(given: Given, address: str) -> tuple[Run, list[Finding]]:
    source = make_source(address, given.radio, socket=given.own["socket"])
    asked_s = given.own.get("seconds")
    with tempfile.TemporaryDirectory(prefix="lzn-scan-") as folder:
        if source.kind == "file" and source.address != "-" and not Path(source.address).is_fifo():
            recording = given.one_recording(address)
        else:
            with gentle_stop() as stop:
                log.info("listening; Ctrl-C searches what has come so far")
                recording = record_sample(source, Path(folder, "sample.cf32"), asked_s, stop)
        compile_ahead()
        return recording.runs()[0], _search(recording, asked_s)


def run(given: Given) -> None:
    # One command can decode the files that have the same rate and centre.
    alike: dict[tuple[float, float | None], dict[str, list[Finding]]] = defaultdict(dict)
    for address in given.typed.files:
        first_run, own = _scan(given, address)
        alike[first_run.rate_hz, first_run.center_hz][address] = own
    findings = [found for group in alike.values() for own in group.values() for found in own]
    as_json = "json" in given.own
    if not findings:
        log.info("no LoRa found: check --rate and --format, and look at the spectrum with `lzn plot`")
        return
    if not as_json:
        print(f"{'channel':>12} {'bandwidth':>10} SF sync IQ       frames unread   SNR header")
    for found in findings:
        channel = show_hz(found.offset_hz if found.frequency_hz is None else found.frequency_hz)
        row = f"{channel:>12} {show_hz(found.bandwidth_hz):>10} {found.sf:2} 0x{found.sync_word:02x} "
        row += f"{'inverted' if found.inverted else 'normal':8} {found.frames:6} {found.unread:6} {found.snr_db:5.1f} "
        row += f"implicit {found.implicit}" if found.implicit else "explicit" if found.frames else "unknown"
        print(to_json(asdict(found)) if as_json else row)
    for group in (group for group in alike.values() if any(group.values())):
        command = _command(given, list(group), [found for own in group.values() for found in own])
        print(printable(command), file=sys.stderr if as_json else sys.stdout)
    if names := list(dict.fromkeys(filter(None, map(_fitting_preset, findings)))):
        log.info(f"this fits --preset {','.join(names)}")
    if any(not found.frames for found in findings):
        log.info("frames that are all unread may be too weak, or long-interleaved: try --implicit LEN:CR[:nocrc]:li")
