"""`lzn decode --annotate`: put the frames into the SigMF metadata beside a recording."""

import json
import os
from pathlib import Path

from lzn.ingest.recordings.recording import Recording
from lzn.ingest.recordings.sigmf import ARCHIVES, COLLECTION, meta_path
from lzn.ingest.recordings.stored import COMPRESSED
from lzn.ingest.source import Source
from lzn.pipeline.records import InputError, Reception, to_time
from lzn.sinks.rows import iso
from lzn.sinks.sigmf import annotate, new_meta

from .console import log


def _is_plain(data: Path, recording: Recording) -> bool:
    """Tell whether SigMF can describe its bytes as they lie in one file."""
    sample_format = recording.format
    suffix = data.suffix.lower()
    packed = suffix in (*COMPRESSED, COLLECTION, ".mat") or (suffix == ".npy" and sample_format.antennas > 1)
    return not (packed or sample_format.bits == 24 or sample_format.real)


class Annotator:
    """This writes a recording's frames into its SigMF metadata.

    A recording that is not SigMF gets metadata that points to it.
    """

    def __init__(self, source: Source, recording: Recording) -> None:
        data = Path(source.address)
        first = recording.captures[0]
        if source.address == "-" or data.name.lower().endswith(ARCHIVES) or not _is_plain(data, recording):
            raise InputError(
                "--annotate needs an unpacked recording in a format that SigMF has: convert or extract it first"
            )
        self._path = meta_path(data) or data.with_suffix(".sigmf-meta")
        self._rate_hz = recording.rate_hz or 0.0
        self.receptions: list[Reception] = []
        if not os.access(self._path.parent, os.W_OK):
            raise InputError(f"cannot write {self._path}: copy the recording to a writable folder")
        if self._path.exists():
            try:
                self._meta = json.loads(self._path.read_bytes())
                ours = (
                    data.suffix in (".sigmf-meta", ".sigmf-data", "")
                    or self._meta["global"]["core:dataset"] == data.name
                )
            except (ValueError, KeyError, TypeError):
                ours = False
            if not ours:
                raise InputError(f"{self._path} describes another recording: rename one of them")
            return
        described = {
            "frequency": first.center_hz,
            "datetime": None if first.time_ns is None else iso(to_time(first.time_ns)),
            "header_bytes": first.offset_bytes or None,
        }
        dataset = None if data.suffix == ".sigmf-data" else data.name
        self._meta = new_meta(
            recording.format.datatype, self._rate_hz, described, dataset=dataset, num_channels=recording.format.antennas
        )

    def write(self) -> None:
        annotate(self._path, self._meta, self.receptions, self._rate_hz)
        log.info(f"{len(self.receptions)} annotation(s) in {self._path}")
