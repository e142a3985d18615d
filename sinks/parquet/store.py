"""The store's writer. Rows go to the journal at once, and a thread publishes them as Parquet within a minute."""

import contextlib
import logging
import math
import os
import threading
import time
from collections import defaultdict, deque
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass

from lzn.pipeline.records import FailedFrame, Gap, HealthRecord, InputError, Reception, Site

from . import journal
from .files import DamagedFileError
from .journal import PENDING, PUBLISHED, SETTINGS, Segment
from .location import Location
from .migration import Progress, is_current
from .publisher import Publisher
from .schema import SCHEMAS, Rows, failure_row, gap_row, health_row, measured, site_row
from .table import Table, seconds

#: A segment takes rows for so long. It then waits for the last copies of its frames, so that no file need be rewritten.
SEGMENT_S, STRAGGLERS_S = 49.0, 8.0
_SEGMENT_ROWS, _BATCH_ROWS, _ROWS_APART = 20_000, 60_000, 2000
SYNC_S = 5.0  # each sync writes a whole block of the disk, however little is new
_STEP_S = 0.25
_RETRY_S = 10.0
_LAST_TRIES = 3
_SAME_FRAME_S = 60.0
_HEALTH_ROWS = 5000  # in which each gateway's last is looked for
log = logging.getLogger("lzn")


def check_store(address: str) -> None:
    """Refuse a place that cannot be written, as far as can be told without writing, and name any damaged file."""
    location = Location(address)
    nearest = next(path for path in (location.scratch, *location.scratch.parents) if path.exists())
    if not (nearest.is_dir() and os.access(nearest, os.W_OK)):
        raise InputError(f"cannot write to {nearest}: choose a writable folder")
    with _explaining(location):
        is_current(location)
        for table in (Table(location, name) for name in SCHEMAS):
            for file in table.files() if location.is_local else table.files(time.time() - 3600)[-1:]:
                try:
                    table.version(file)
                except DamagedFileError as error:
                    log.warning(error)


def _cause(error: OSError) -> str:
    return error.strerror or str(error).splitlines()[0]


@contextlib.contextmanager
def _explaining(location: Location, rest: str = "what is stored there is intact") -> Iterator[None]:
    try:
        yield
    except OSError as error:
        cure = (
            "choose a writable place with free space" if location.is_local else "check the address and the credentials"
        )
        raise InputError(f"cannot write to {location.address} ({_cause(error)}): {cure}; {rest}") from None


@dataclass(slots=True)
class _Closed:
    segment: Segment
    due_s: float


class Store:
    """Several may write to one place. Opening one completes the work of any that died on this machine.

    With a `clock` of the caller's, no thread is started, and the caller calls `step`.
    """

    def __init__(
        self, address: str, keep_days: int | None = None, uncertainty_s: float | None = None,
        progress: Progress = lambda _: None, clock: Callable[[], float] | None = None,
    ) -> None:  # fmt: skip
        self.location = location = Location(address)
        self._settings = {SETTINGS: [] if uncertainty_s is None else [{"uncertainty_s": uncertainty_s}]}
        self._now_s = clock or time.time
        self._steady_s = clock or time.monotonic
        self._publisher = Publisher(location, keep_days)
        self._lock = threading.Lock()
        self._open: Segment | None = None
        #: The writes to the journal so far, and how many of them would survive a power cut.
        self.n_written = self.n_synced = 0
        self._sync_lock = threading.Lock()
        self._closed: deque[_Closed] = deque()
        self._closes_s = self._retry_s = self._tidied_s = 0.0
        self._failing = False
        self._closing = threading.Event()
        self._error: Exception | None = None
        with _explaining(location):
            location.scratch.mkdir(parents=True, exist_ok=True)
            self._closed += (_Closed(segment, 0.0) for segment in journal.orphans(location))
            try:
                self._publisher.prepare(progress, self._now_s())
                while self._closed:
                    self._publish()
            except BaseException:
                self._release()
                raise
            noted = self._publisher.tables["health"].latest(_HEALTH_ROWS).to_pylist()
        #: The state in which each gateway was last noted.
        self.states = {row["gateway"]: row["state"] for row in noted}
        #: For each gateway, the time by its own clock up to which earlier runs got.
        self.decoded_until_ns = {row["gateway"]: row["decoded_until_ns"] for row in noted if row["decoded_until_ns"]}
        self._threads = [
            threading.Thread(target=job, daemon=True) for job in (self._keep_publishing, self._keep_syncing)
        ]
        for thread in () if clock else self._threads:
            thread.start()

    def recent(self) -> list[Reception]:
        """Return the last receptions that were given to any writer on this machine."""
        return [
            Reception(**row) for row in journal.read(journal.segments(self.location, PENDING, PUBLISHED))["receptions"]
        ]

    def write(
        self, receptions: Iterable[Reception] = (), failures: Iterable[FailedFrame] = (),
        gaps: Iterable[Gap] = (), health_records: Iterable[HealthRecord] = (), sites: Mapping[str, Site] | None = None,
    ) -> None:  # fmt: skip
        """Write to the journal. When this returns, the rows survive the death of this process."""
        if self._error:
            raise self._error
        rows: Rows = {
            "receptions": list(map(measured, receptions)),
            "failures": list(map(failure_row, failures)),
            "gaps": list(map(gap_row, gaps)),
            "health": list(map(health_row, health_records)),
            "sites": [site_row(*item) for item in (sites or {}).items()],
        }
        if any(rows.values()):
            with self._lock, _explaining(self.location):
                if self._open is None:
                    self._open, self._closes_s = Segment.begin(self.location), self._steady_s() + SEGMENT_S
                    rows |= self._settings
                self._open.append(rows)
                self.n_written += 1
                if sites or self._open.n_rows > _SEGMENT_ROWS:  # another writer's later site must not be overtaken
                    self._close_segment(0.0)

    def sync(self) -> None:
        """Force the journal onto the disk. When this returns, all that was written before survives a power cut too."""
        with self._sync_lock:
            with self._lock:
                pending = [*(one.segment for one in self._closed), *filter(None, [self._open])]
                n_written = self.n_written
            for segment in pending:
                with contextlib.suppress(ValueError):  # it has just been published
                    segment.sync()
            self.n_synced = n_written

    def step(self) -> None:
        """Publish what is due. A failure is said once, and the work is tried again later."""
        with self._lock:
            if self._open and self._steady_s() >= self._closes_s:
                self._close_segment(STRAGGLERS_S)
        if self._steady_s() < self._retry_s:
            return
        try:
            while self._closed and self._closed[0].due_s <= self._steady_s():
                self._publish()
                self._failing = False
            if self._steady_s() >= self._tidied_s:
                self._publisher.tidy(self._now_s())
                self._tidied_s = self._steady_s() + SEGMENT_S
        except OSError as error:
            if not self._failing:
                log.warning(
                    f"cannot write to {self.location.address} ({_cause(error)}); the journal keeps the rows meanwhile"
                )
            self._failing, self._retry_s = True, self._steady_s() + _RETRY_S

    def flush(self) -> None:
        """Publish everything now. This is for a caller with its own clock."""
        with self._lock:
            self._close_segment(0.0)
        while self._closed:
            self._publish()

    def close(self, timeout_s: float = math.inf) -> None:
        """Publish the rest. What that leaves stays in the journal, for `lzn query` and for the next writer."""
        self._closing.set()
        if self._threads[0].ident is None:
            self._finish()
        else:
            self._threads[0].join(None if timeout_s == math.inf else timeout_s)
        if self._threads[0].is_alive():
            log.warning(f"{self.location.address} is slow; the next start publishes the rows that are in the journal")
        elif self._error:
            raise self._error

    def _close_segment(self, wait_s: float) -> None:
        if self._open:
            self._closed.append(_Closed(self._open, self._steady_s() + wait_s))
            self._open = None

    def _publish(self) -> None:
        """Publish the oldest segments, and the later copies of their frames."""
        with self._lock:
            waiting = [*(one.segment for one in self._closed), *filter(None, [self._open])]
            n_closed = len(self._closed)
        rows = journal.read([waiting[0].path])
        taken = 1
        while taken < n_closed and sum(map(len, rows.values())) < _BATCH_ROWS:
            for name, more in journal.read([waiting[taken].path]).items():
                rows[name] += more
            taken += 1
        times_s = defaultdict(list)
        for row in rows["receptions"]:
            times_s[row["payload"]].append(seconds(row))
        for row in journal.read(one.path for one in waiting[taken : taken + 1])["receptions"]:
            if any(abs(seconds(row) - time_s) < _SAME_FRAME_S for time_s in times_s.get(row["payload"], ())):
                rows["receptions"].append(row)
        is_large = len(rows["receptions"]) > _ROWS_APART and not self._closing.is_set()
        (self._publisher.publish_apart if is_large else self._publisher.publish)(rows, self._now_s())
        for _ in range(taken):
            self._closed[0].segment.retire()
            with self._lock:
                self._closed.popleft()

    def _finish(self) -> None:
        try:
            with _explaining(self.location, "the journal keeps the rest until it is next opened for writing"):
                for tries_left in reversed(range(_LAST_TRIES)):
                    with contextlib.suppress(*[OSError] * bool(tries_left)):
                        self.flush()
                        self._publisher.tidy(self._now_s(), last=True)
                        break
        except InputError as error:
            self._error = error
        finally:
            self._release()

    def _release(self) -> None:
        with contextlib.suppress(OSError):
            self.sync()
        for one in self._closed:
            one.segment.release()

    def _keep_publishing(self) -> None:
        try:
            while not self._closing.wait(_STEP_S):
                self.step()
            self._finish()
        except Exception as error:  # raised again for whoever writes next
            self._error = error

    def _keep_syncing(self) -> None:
        while not self._closing.wait(SYNC_S):
            with contextlib.suppress(OSError):  # the next write or publication meets the same fault
                self.sync()
