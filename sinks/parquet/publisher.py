"""Move rows from the journal into the tables, and keep the tables in order."""

import contextlib
import gc
import itertools
import pickle
import subprocess
import sys
from collections.abc import Iterable

import pyarrow as pa

from lzn.pipeline.deduplicate.across_gateways import CLOCK_UNCERTAINTY_S
from lzn.sinks.background import start_in_background

from . import journal
from .compaction import MOST_FILES, compact, finish_compaction, small_files
from .files import DAY_S, DamagedFileError
from .lease import lease
from .location import Location
from .merging import UNCERTAINTY_KEY, plan_edits, uncertainty_of
from .migration import Progress, migrate
from .schema import SCHEMAS, Rows
from .table import Table, seconds

#: A day is over, and may be compacted, this long after its end. On S3, writers take the lease for it sooner.
OVER_S = 3600.0
_QUIET_S = 600.0
_MANY_FILES = 32
_NICENESS = 10  # which still leaves it a tenth of a busy core
_RELISTED_S = 900.0  # on S3, after which all tables are listed again, though `receptions` shows no other writer


class Publisher:
    """One thread uses it at a time. `now_s` is always the time since 1970."""

    def __init__(self, location: Location, keep_days: int | None) -> None:
        self._location = location
        self._keep_days = keep_days
        self.tables = {name: Table(location, name) for name in SCHEMAS}
        self._listed_s = 0.0
        self._tidied_day = -1
        self._grown: dict[int, float] = {}  # days that may need compacting, with when each was last written to

    def prepare(self, progress: Progress, now_s: float) -> None:
        with self._location.lock(), lease(self._location):
            finish_compaction(self._location)
            frames = self.tables["frames"]
            for file in (file for day_s in frames.days_s()[-1:] for file in frames.files_of(day_s)[-1:]):
                with contextlib.suppress(DamagedFileError):
                    frames.version(file)  # a later format is refused
            migrate(self._location, progress)
            for table in self.tables.values():
                table.forget()
                table.create(now_s)

    def publish(self, rows: Rows, now_s: float) -> None:
        times_s = [seconds(row) for name in SCHEMAS for row in rows[name]]
        days_s = {int(time_s // DAY_S * DAY_S) for time_s in times_s}
        is_late = min(times_s, default=now_s) - OVER_S / 4 < (now_s - OVER_S / 2) // DAY_S * DAY_S
        with self._location.lock(), lease(self._location) if is_late else contextlib.nullcontext():
            if is_late or self._location.is_local:
                finish_compaction(self._location)
            if (
                is_late
                or self._location.is_local
                or now_s > self._listed_s + _RELISTED_S
                or self.tables["receptions"].has_changed(days_s)
            ):
                self._forget(now_s)
            try:
                uncertainty_s = uncertainty_of(self.tables, rows)
                noted = {UNCERTAINTY_KEY: str(uncertainty_s).encode()}
                self.tables["receptions"].metadata = noted if uncertainty_s != CLOCK_UNCERTAINTY_S else {}
                for name, edits in plan_edits(self.tables, rows, uncertainty_s).items():
                    if edits:
                        self.tables[name].apply(edits)
            except OSError:  # the last write may or may not have happened
                self._forget(now_s)
                raise
            self._grown |= dict.fromkeys(days_s, now_s)
        pa.default_memory_pool().release_unused()  # or Arrow keeps what its largest batch needed

    def publish_apart(self, rows: Rows, now_s: float) -> None:
        """Publish in another process, since merging very many rows would hold this one's other threads up.

        If that process fails or is killed, the work is done here, which meets the same error and can explain it.
        """
        with start_in_background(publish_from_stdin, _NICENESS, stderr=subprocess.DEVNULL) as process:
            process.communicate(pickle.dumps((self._location.full_address, rows, now_s)))
        if process.returncode:
            self.publish(rows, now_s)
        self._forget(now_s)
        self._grown |= {int(seconds(row) // DAY_S * DAY_S): now_s for name in SCHEMAS for row in rows[name]}

    def tidy(self, now_s: float, last: bool = False) -> None:
        """Compact days that are over and have been left alone for a while, and delete those that are too old.

        Once a day it looks at every day, whoever wrote it. The `last` time, it also joins any large number of files.
        """
        today = int((now_s - OVER_S) // DAY_S)
        over = {day_s for day_s in self._grown if day_s < today * DAY_S}
        quiet = {day_s for day_s in over if now_s > self._grown[day_s] + _QUIET_S}
        with self._location.lock():
            journal.clear_published(self._location)
            self._location.clear_retired()
            if today != self._tidied_day or quiet or (last and over):
                with lease(self._location):
                    finish_compaction(self._location)
                    self._forget(now_s)
                    if today != self._tidied_day:
                        self._tidy_every_day(now_s, today)
                    self._compact(quiet, 2)
                    self._compact(over if last else (), _MANY_FILES)
            if self._location.is_local:
                self._forget(now_s)
                self._compact(self._grown, MOST_FILES)
        self._tidied_day = today
        self._grown = {day_s: written_s for day_s, written_s in self._grown.items() if day_s not in quiet}

    def _tidy_every_day(self, now_s: float, today: int) -> None:
        """Compact the days that are over. On S3, where each listing is a request, it looks at the last week."""
        for table in self.tables.values():
            if self._keep_days:
                table.delete_before((now_s // DAY_S - self._keep_days) * DAY_S, now_s)
            over = [day_s for day_s in table.days_s() if day_s < today * DAY_S and day_s not in self._grown]
            for day_s in over if self._location.is_local else over[-7:]:
                small = small_files(table, day_s)
                if len(small) > 1 and max(file.written_s for file in small) < now_s - _QUIET_S:
                    compact(table, day_s)

    def _compact(self, days_s: Iterable[int], least_files: int) -> None:
        for day_s, table in itertools.product(sorted(days_s), self.tables.values()):
            if len(small_files(table, day_s)) >= least_files:
                compact(table, day_s)

    def _forget(self, now_s: float) -> None:
        self._listed_s = now_s
        for table in self.tables.values():
            table.forget()


def publish_from_stdin() -> None:
    gc.disable()  # the process is short, and the collector would go over its many rows again and again
    address, rows, now_s = pickle.load(sys.stdin.buffer)
    Publisher(Location(address), None).publish(rows, now_s)
