"""The journal: what writers were given, in files that are only appended to, until it is in the tables.

Each file is a *segment*, which its writer keeps locked. A line holds one call's rows, by table, as JSON. A segment that
has been published is renamed, and stays for some minutes so that followers of the store can catch up.
"""

import contextlib
import fcntl
import itertools
import json
import os
import secrets
import time
from collections import defaultdict
from collections.abc import Iterable
from datetime import datetime
from pathlib import Path

from lzn.pipeline.records import InputError
from lzn.sinks.rows import to_json

from .location import Location, sync_folder
from .schema import MEASURED, SCHEMAS, Rows

PENDING = ".pending"
PUBLISHED = ".published"
_OF_FORMAT_1 = ".journal"
#: Under this name, a line has its writer's settings.
SETTINGS = "settings"
_KEPT_S, _KEPT_BYTES = 300.0, 1 << 24  # of published segments, counted back from the newest
_COLUMNS = {name: schema.names for name, schema in SCHEMAS.items()} | {"receptions": MEASURED}


def parse(content: bytes) -> Rows:
    """Read a segment's rows. A line that a crash cut short was never reported, and is left out."""
    found: Rows = defaultdict(list)
    for line in content.splitlines():
        with contextlib.suppress(ValueError):
            tables = json.loads(line)
            timings = {row["reception_id"]: row["sync_time_ns"] for row in tables.get("timings", ())}  # of format 1
            found[SETTINGS] += tables.get(SETTINGS, [])
            for name in ("receptions", "failures", "gaps", "health", "sites"):
                for given in tables.get(name, ()):
                    row = {column: given.get(column) for column in _COLUMNS[name]}
                    row["time"] = row["time"] and datetime.fromisoformat(row["time"])
                    if name == "receptions":
                        row["payload"] = bytes.fromhex(row["payload"])
                        row["sync_time_ns"] = timings.get(given.get("reception_id"), row["sync_time_ns"])
                    found[name].append(row)
    return found


def segments(location: Location, *suffixes: str) -> list[Path]:
    """Return these kinds, oldest first. The journals of format 1 count as pending."""
    old = sorted(location.format_1_scratch.glob(f"*{_OF_FORMAT_1}")) if PENDING in suffixes else []
    return [*old, *sorted(itertools.chain(*(location.scratch.glob(f"*{suffix}") for suffix in suffixes)))]


def read_segment(path: Path, first_byte: int = 0) -> bytes:
    """It may be published meanwhile, or even be gone."""
    for name in (path, path.with_suffix(PUBLISHED)):
        with contextlib.suppress(FileNotFoundError), name.open("rb") as file:
            file.seek(first_byte)
            return file.read()
    return b""


def read(paths: Iterable[Path]) -> Rows:
    return parse(b"\n".join(map(read_segment, paths)))


class Segment:
    """This is a pending segment that this process holds. The lock ends with the process."""

    def __init__(self, path: Path, mode: str) -> None:
        self.path = path
        self._file = path.open(mode, buffering=0)
        self.n_rows = 0
        self.is_synced = True
        try:
            fcntl.flock(self._file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            self._file.close()
            raise

    @classmethod
    def begin(cls, location: Location) -> "Segment":
        """It gets its name only once it is locked, so that no other writer takes it for an orphan."""
        segment = cls(location.scratch / f"{time.time_ns():020}-{secrets.token_hex(4)}.new", "xb")
        segment.path = segment.path.rename(segment.path.with_suffix(PENDING))
        return segment

    def append(self, rows: Rows) -> None:
        """Append rows. When this returns, the rows outlive this process. After `sync`, they outlive a power cut too."""
        os.stat(self.path)  # a folder that was removed would swallow the rows
        brief = {
            name: [{column: value for column, value in row.items() if value is not None} for row in own]
            for name, own in rows.items()
            if own
        }
        line = memoryview(b"\n" + to_json(brief, compact=True).encode() + b"\n")
        while line:
            line = line[self._file.write(line) :]
        self.n_rows = self.n_rows + sum(map(len, brief.values()))
        self.is_synced = False

    def sync(self) -> None:
        if not self.is_synced:
            self.is_synced = True
            os.fsync(self._file.fileno())
            sync_folder(self.path.parent)

    def retire(self) -> None:
        """Its rows are in the tables."""
        if self.path.suffix == PENDING:
            self.path.rename(self.path.with_suffix(PUBLISHED))
        else:
            self.path.unlink()
        self.release()

    def release(self) -> None:
        self._file.close()


def orphans(location: Location) -> list[Segment]:
    """Take over the pending segments of writers that have died."""
    found = []
    for path in segments(location, PENDING):
        try:
            found.append(Segment(path, "r+b"))
        except FileNotFoundError:  # its writer has just published it
            continue
        except BlockingIOError:
            if path.suffix == _OF_FORMAT_1:
                raise InputError(f"an earlier version of lzn is writing to {location.address}: stop it first") from None
        if found and not found[-1].path.exists():
            found.pop().release()
    return found


def clear_published(location: Location) -> None:
    """Hold the store's lock for this."""
    newest_s = 0.0
    total_bytes = 0
    for path in reversed(segments(location, PUBLISHED)):
        status = path.stat()
        newest_s = newest_s or status.st_mtime
        if status.st_mtime < newest_s - _KEPT_S or total_bytes > _KEPT_BYTES:
            path.unlink()
        total_bytes += status.st_size
