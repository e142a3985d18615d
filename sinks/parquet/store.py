"""The Parquet store. Rows go to a journal at once, and from there into the tables every few seconds."""

import contextlib
import itertools
import os
import time
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from datetime import UTC, datetime, timedelta

import pyarrow as pa

from lzn.pipeline.deduplicate.across_gateways import HORIZON_S
from lzn.pipeline.records import Changes, Checkup, Frame, Gap, InputError, Site
from lzn.sinks.rows import from_row, to_json

from .journal import JournalledTables, claim_journal
from .location import Location
from .schema import rows

FLUSH_S = 2.0
_FLUSH_ROWS = 20_000


class Store:
    """Several may write to one place. Opening one completes the work of any that crashed on this machine."""

    def __init__(self, address: str, keep_days: int | None = None) -> None:
        self._location = location = Location(address)
        with self._explaining():
            location.scratch.mkdir(parents=True, exist_ok=True)
            for path in sorted(location.scratch.glob("*.journal")):
                if path.stat().st_size and (orphan := claim_journal(path)):
                    with orphan:
                        JournalledTables(location, orphan)
            name = location.writer()
            journals = (claim_journal(location.scratch / f"{name}-{slot}.journal") for slot in itertools.count())
            self._writer = JournalledTables(location, next(filter(None, journals)))
            for table in self._writer.tables.values():
                table.create(datetime.now(UTC))
        self._flushed_s, self._keep_days, self._pruned = time.monotonic(), keep_days, ""

    def write(
        self,
        changes: Changes | None = None,
        gaps: Iterable[Gap] = (),
        checkups: Iterable[Checkup] = (),
        sites: Mapping[str, Site] | None = None,
    ) -> None:
        """When this returns, the rows survive a crash. Call it often, even with nothing, to have them flushed."""
        tables, writer = rows(changes or Changes(), gaps, checkups, sites or {}), self._writer
        with self._explaining():
            if any(tables.values()):
                os.stat(writer.journal.name)  # a folder that was removed would swallow the rows
                line = memoryview(b"\n" + to_json(tables).encode())
                while line:
                    line = line[writer.journal.write(line) :]
                os.fsync(writer.journal.fileno())
                writer.hold(tables)
        waiting = sum(map(len, writer.pending.values()))
        if waiting > _FLUSH_ROWS or (waiting and time.monotonic() > self._flushed_s + FLUSH_S):
            self.flush()

    @property
    def unflushed(self) -> bool:
        return any(self._writer.pending.values())

    def flush(self) -> None:
        with self._explaining():
            self._writer.flush()
            first_day = f"{datetime.now(UTC) - timedelta(self._keep_days):%Y-%m-%d}" if self._keep_days else ""
            for table in self._writer.tables.values():
                if first_day != self._pruned:
                    table.forget_before(first_day)
                table.shrink(everything=False)
            self._pruned = first_day
        pa.default_memory_pool().release_unused()  # each flush needs a little more than the last, and Arrow keeps it
        self._flushed_s = time.monotonic()

    def recent(self) -> list[Frame]:
        """The frames that a late reception could still join."""
        self.flush()
        members = defaultdict(list)
        with self._explaining():
            for row in self._writer.tables["receptions"].latest(timedelta(seconds=HORIZON_S)):
                members[row["frame_id"]].append(from_row(row))
        return [Frame(frame_id, tuple(heard)) for frame_id, heard in members.items()]

    def decoded_until_ns(self) -> dict[str, int]:
        """For each gateway, as this writer last noted it."""
        with self._explaining():
            noted = self._writer.tables["health"].latest(timedelta(seconds=HORIZON_S))
        return {row["gateway"]: row["decoded_until_ns"] for row in noted if row["decoded_until_ns"]}

    def close(self) -> None:
        with self._writer.journal, self._explaining():
            self.flush()
            for table in self._writer.tables.values():
                table.shrink(everything=True)

    @contextlib.contextmanager
    def _explaining(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            cause = error.strerror or str(error).splitlines()[0]
            raise InputError(
                f"cannot write to {self._location.address} ({cause}): choose a writable place with free space; "
                "what is stored there is intact"
            ) from None
