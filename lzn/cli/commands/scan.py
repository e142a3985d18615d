"""`lzn scan`."""

import shlex
import sys
import tempfile
from collections.abc import Iterator
from dataclasses import asdict
from pathlib import Path

from lzn.cli.console import Progress, gentle_stop, log
from lzn.cli.options import SOURCES, Arguments, Given, Positional
from lzn.ingest.live.sample import record_sample
from lzn.ingest.recordings.recording import Recording
from lzn.pipeline.receiver.band_scan import RANGE_S, RARE_BANDWIDTHS_HZ, USUAL_BANDWIDTHS_HZ, Finding, onsets, survey
from lzn.pipeline.receiver.compile_ahead import compile_ahead
from lzn.pipeline.records import Chunk, show_hz
from lzn.settings import values
from lzn.settings.common import JSON, SOCKET
from lzn.settings.radio import STREAM, TUNING, make_source
from lzn.settings.setting import Setting
from lzn.sinks.rows import printable, to_json

_SEARCHED_SAMPLES, _LONGEST_S = 8e6, 600.0


ARGUMENTS = Arguments(
    [Positional("file", SOURCES)],
    radio={**STREAM, "gain": TUNING["gain"]},
    own={
        "seconds": Setting(
            values.number(1e-3, 1e6), "search all of this much (default: the best 8M samples, of 10 s if it is live)"
        ),
        "socket": SOCKET,
        "json": JSON,
    },
)


def _command(given: Given, findings: list[Finding]) -> str:
    """For findings of one bandwidth."""
    words = ["lzn", "decode", *given.source_arguments(given.typed.file), "--bw", show_hz(findings[0].bandwidth_hz)]
    for offset_hz, frequency_hz in sorted({(found.offset_hz, found.frequency_hz) for found in findings}):
        words += ["--offset", show_hz(offset_hz)] if frequency_hz is None else ["--channel", show_hz(frequency_hz)]
    words += ["--sf", ",".join(map(str, sorted({found.sf for found in findings})))]
    words += ["--sync-word", ",".join(sorted({f"0x{found.sync_word:02x}" for found in findings}))]
    if any(layouts := {found.implicit for found in findings if found.frames}):
        words += ["--implicit", "auto" if len(layouts) > 1 else layouts.pop() or ""]
    polarities = {found.inverted for found in findings}
    return shlex.join(words + (["--iq", "both" if False in polarities else "inverted"] if True in polarities else []))


def _search(recording: Recording, asked_s: float | None) -> list[Finding]:
    first_run, progress, passes = recording.runs()[0], Progress(), 0
    total = min(recording.n_samples or 0, round((asked_s or _LONGEST_S) * first_run.rate_hz))

    def chunks() -> Iterator[Chunk]:
        nonlocal passes
        passes += 1
        for chunk in recording.chunks():
            if chunk.position >= total or chunk.run.center_hz != first_run.center_hz:
                return
            progress.show(f"pass {passes}: {min(chunk.stop / total, 1):.0%}")
            yield chunk

    ranges, count = [(0, total)], max(round(_SEARCHED_SAMPLES / first_run.rate_hz / RANGE_S), 2)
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


def run(given: Given) -> None:
    source = make_source(given.typed.file, given.radio, socket=given.own["socket"])
    asked_s, as_json = given.own.get("seconds"), "json" in given.own
    if source.kind == "file" and source.address != "-" and not Path(source.address).is_fifo():
        recording = given.one_recording()
        compile_ahead()
        findings = _search(recording, asked_s)
    else:
        with tempfile.TemporaryDirectory(prefix="lzn-scan-") as folder:
            with gentle_stop() as stop:
                log.info("listening; Ctrl-C searches what has come so far")
                recording = record_sample(source, Path(folder, "sample.cf32"), asked_s, stop)
            compile_ahead()
            findings = _search(recording, asked_s)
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
    best_first = sorted(findings, key=lambda found: (-found.frames, -found.snr_db))
    for bandwidth_hz in dict.fromkeys(found.bandwidth_hz for found in best_first):
        command = _command(given, [found for found in findings if found.bandwidth_hz == bandwidth_hz])
        print(printable(command), file=sys.stderr if as_json else sys.stdout)
    if any(not found.frames for found in findings):
        log.info("frames that are all unread may be too weak, or long-interleaved: try --implicit LEN:CR[:nocrc]:li")
