"""SigMF out: annotations of decoded frames, and the samples around those that failed."""

import json
import logging
import os
import re
from collections.abc import Iterable
from datetime import timedelta
from pathlib import Path
from typing import Any

from lzn.pipeline.records import OVERSAMPLING, FailedFrame, InputError, Reception

from .rows import iso

_GENERATOR = "lzn"
MAX_SAVED = 1000
log = logging.getLogger("lzn")


def _annotation(heard: Reception, rate_hz: float, first_index: int) -> dict[str, Any]:
    middle_hz = (heard.frequency_hz or heard.offset_hz) + heard.cfo_hz
    airtime_s = heard.airtime_s or heard.to_downchirps_s + 2.25 * heard.symbol_s
    return {
        "core:sample_start": first_index + max(round(heard.sample), 0),
        "core:sample_count": round(airtime_s * rate_hz),
        "core:freq_lower_edge": middle_hz - heard.bandwidth_hz / 2,
        "core:freq_upper_edge": middle_hz + heard.bandwidth_hz / 2,
        "core:label": f"LoRa SF{heard.sf} {heard.snr_db:.0f} dB",
        "core:comment": f"sync 0x{heard.sync_word:02x}"
        + ("" if heard.payload is None else f", CRC {heard.crc}, {heard.payload.hex()}"),
        "core:generator": _GENERATOR,
    }


def new_meta(datatype: str, rate_hz: float, capture: dict[str, Any], **more: Any) -> dict[str, Any]:
    """`capture` and `more` have keys without "core:"; those that are None are left out."""
    import sigmf  # slow to import

    def core(fields: dict[str, Any]) -> dict[str, Any]:
        return {f"core:{key}": value for key, value in fields.items() if value is not None}

    described = sigmf.SigMFFile(
        global_info=core({"datatype": datatype, "sample_rate": rate_hz, "recorder": _GENERATOR} | more)
    )
    described.add_capture(0, core(capture))
    return json.loads(described.dumps())


def write_meta(path: Path, meta: dict[str, Any]) -> None:
    draft = path.with_name(f".{path.name}.draft")
    draft.write_text(json.dumps(meta, indent=2, ensure_ascii=False) + "\n", encoding="utf-8")
    os.replace(draft, path)


def annotate(path: Path, meta: dict[str, Any], receptions: Iterable[Reception], rate_hz: float) -> None:
    """Write `meta` with these frames in place of lzn's earlier annotations. Other people's are kept."""
    kept = [old for old in meta.get("annotations") or [] if old.get("core:generator") != _GENERATOR]
    kept += [_annotation(heard, rate_hz, int(meta["global"].get("core:offset") or 0)) for heard in receptions]
    write_meta(path, meta | {"annotations": sorted(kept, key=lambda one: one.get("core:sample_start", 0))})


class FailedFrames:
    """This saves each failed frame as one channel at two samples a chip, with the frames decoded so far taken out."""

    def __init__(self, folder: str) -> None:
        self._folder = Path(folder)
        self._saved = 0
        self._folder.mkdir(parents=True, exist_ok=True)
        if not os.access(folder, os.W_OK):
            raise InputError(f"cannot write to {folder}: choose another folder")

    def write(self, failure: FailedFrame) -> None:
        if (
            failure.excerpt is None
            or failure.sync is None
            or not failure.is_frame
            or failure.reason == "cut"
            or self._saved >= MAX_SAVED
        ):
            return
        heard = failure.reception
        self._saved = self._saved + 1
        rate_hz = OVERSAMPLING * heard.bandwidth_hz
        start = heard.time and heard.time + timedelta(
            seconds=heard.to_downchirps_s - (failure.sync.anchor - failure.excerpt.origin) / rate_hz
        )
        when = f"{heard.time:%Y%m%dT%H%M%S}_" if heard.time else ""
        name = re.sub(r"[^A-Za-z0-9_-]", "_", heard.gateway)
        stem = f"{name}_{when}{heard.sync_sample:.0f}_{heard.offset_hz:+.0f}_sf{heard.sf}"
        failure.excerpt.samples.tofile(self._folder / f"{stem}.sigmf-data")
        capture = {"frequency": heard.frequency_hz, "datetime": start and iso(start)}
        about = f"SF{heard.sf}, {heard.bandwidth_hz:g} Hz, {heard.snr_db:.0f} dB; failed: {failure.reason}"
        write_meta(
            self._folder / f"{stem}.sigmf-meta",
            new_meta("cf32_le", rate_hz, capture, description=about, num_channels=failure.excerpt.samples[0].size),
        )
        if self._saved == MAX_SAVED:
            log.warning(f"{MAX_SAVED} failed frames are saved; later ones are not")
