"""Follow what is added to a store: by its journal on the writer's machine, and on S3 by its new files too."""

import contextlib
import time
from collections import defaultdict

import pyarrow as pa
import pyarrow.compute as pc

from lzn.pipeline.deduplicate.across_gateways import NAMING_S
from lzn.pipeline.deduplicate.identity import reception_id
from lzn.pipeline.deduplicate.recent import RecentFrames
from lzn.pipeline.records import Frame, Reception

from . import journal
from .files import DAY_S
from .location import Location
from .schema import MEASURED, Rows
from .table import Table

_FOLLOWED = ("receptions", "health", "sites")
_LISTING_S = 10.0  # between two looks at S3
_IDS_KEPT = 100_000


class Tail:
    """It gives what comes after its start. With `pending`, it also gives what is not yet published."""

    def __init__(self, location: Location, pending: bool = False) -> None:
        self._location = location
        self._recent = RecentFrames()
        self._tables = {name: Table(location, name) for name in _FOLLOWED}
        known = journal.segments(location, journal.PUBLISHED, *[journal.PENDING] * (not pending))
        self._read_bytes = {path.stem: journal.read_segment(path).rfind(b"\n") + 1 for path in known}
        self._listed: dict[tuple[str, int], set[str]] = {}
        self._listed_s, self._added = 0.0, dict[str, None]()  # the ids of the receptions that it has given
        self._from_files(defaultdict(list))

    def poll(self) -> Rows:
        """Return the new rows of `receptions`, `health` and `sites`."""
        paths = journal.segments(self._location, journal.PENDING, journal.PUBLISHED)
        parts = []
        self._read_bytes = {path.stem: self._read_bytes.get(path.stem, 0) for path in paths} | {
            stem: count for stem, count in self._read_bytes.items() if paths and stem >= paths[0].stem
        }
        for path in paths:
            content = journal.read_segment(path, self._read_bytes[path.stem])
            parts.append(content[: content.rfind(b"\n") + 1])
            self._read_bytes[path.stem] += len(parts[-1])
        return self._from_files(journal.parse(b"".join(parts)))

    def take(self, rows: Rows) -> list[Reception]:
        """Return the receptions among them that it has not given before."""
        fresh = self._recent.remember(Reception(**{name: row[name] for name in MEASURED}) for row in rows["receptions"])
        self._added |= dict.fromkeys(map(reception_id, fresh))
        if len(self._added) > 2 * _IDS_KEPT:
            self._added = dict.fromkeys(list(self._added)[-_IDS_KEPT:])
        return fresh

    def frames_of(self, receptions: list[Reception]) -> list[Frame]:
        """Merge receptions that it has given with the stored ones around them."""
        table = self._tables["receptions"]
        payloads = pa.array({heard.payload for heard in receptions}, pa.binary())
        if self._location.is_local:
            table.forget()
        for minute in {heard.sync_s // NAMING_S for heard in receptions if heard.time}:
            with contextlib.suppress(OSError):  # they are being compacted
                for part in table.parts((minute - 1.5) * NAMING_S, (minute + 1.5) * NAMING_S):
                    alike = part.filter(pc.is_in(part["payload"], payloads)).select(MEASURED)
                    self._recent.remember(Reception(**row) for row in alike.to_pylist())
        return self._recent.frames_of(receptions)

    def is_new(self, frame: Frame) -> bool:
        """Tell whether none of its receptions was in the store before."""
        return all(reception_id(heard) in self._added for heard in frame.receptions)

    def _from_files(self, rows: Rows) -> Rows:
        """Add the rows of files that are new.

        A day from which files have gone was compacted, and its new files hold old rows.
        """
        if self._location.is_local or time.monotonic() < self._listed_s + _LISTING_S:
            return rows
        listed = dict[tuple[str, int], set[str]]()
        today_s = int(time.time() // DAY_S * DAY_S)
        for name, table in self._tables.items():
            table.forget()
            for day_s in {today_s - DAY_S, today_s, *table.days_s()[-2:]}:
                listed[name, day_s] = {file.path for file in table.files_of(day_s)}
                before = self._listed.get((name, day_s), set())
                if self._listed_s and before <= listed[name, day_s]:
                    new = (table.read_if_sound(file) for file in table.files_of(day_s) if file.path not in before)
                    rows[name] += [row for part in new if part for row in part.to_pylist()]
        self._listed, self._listed_s = listed, time.monotonic()
        return rows
