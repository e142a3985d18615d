"""What a gateway keeps until the service has stored it: in memory while the link is well, and otherwise on disk."""

import bisect
import logging
import operator
import os
import sqlite3
from pathlib import Path
from typing import NamedTuple

from lzn.pipeline.records import InputError

from .messages import ITEM_BYTES

MEMORY_BYTES = 1 << 26
_OVERFLOW_SHARE = 1 / 32  # of the limit, that is given up at a time
_TABLES = """PRAGMA auto_vacuum = FULL; PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL;
    PRAGMA journal_size_limit = 1000000; PRAGMA wal_autocheckpoint = 250;
    CREATE TABLE IF NOT EXISTS items (
        number INTEGER PRIMARY KEY, kind INT, first_ns INT, stop_ns INT, made_ns INT,
        shift_ns INT, lasts INT, body BLOB);
    CREATE TABLE IF NOT EXISTS plan (only INTEGER PRIMARY KEY, message BLOB)"""
log = logging.getLogger("lzn")


class SpoolTakenError(InputError):
    pass


class Spooled(NamedTuple):
    number: int
    kind: int
    first_ns: int  # of the signal that it covers
    stop_ns: int
    made_ns: int
    shift_ns: int | None  # None until the gateway's clock has been compared with the service's
    lasts: bool  # it tells of a gap, and is kept when the rest overflows
    body: bytes

    @property
    def size_bytes(self) -> int:
        return len(self.body) + ITEM_BYTES


_NUMBER = operator.attrgetter("number")


class Spool:
    """Items are numbered in order. Those on disk come before those in memory."""

    def __init__(self, folder: Path, limit_bytes: int) -> None:
        self._path = folder / "spool.sqlite"
        self.limit_bytes = limit_bytes
        self._memory = list[Spooled]()
        self._database: sqlite3.Connection | None = None
        self.memory_bytes = self.disk_bytes = self._last_on_disk = 0
        self._failing = False
        try:
            folder.mkdir(parents=True, exist_ok=True)
            self._lock = os.open(folder, os.O_RDONLY) if os.name == "posix" else None  # Windows locks no folder
        except OSError as error:
            raise InputError(f"cannot use {folder} ({error.strerror}): give --spool a writable folder") from None
        try:
            if self._lock is not None:
                import fcntl

                fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            if self._path.exists():
                sizes = self._open().execute(f"SELECT total(length(body) + {ITEM_BYTES}), max(number) FROM items")
                self.disk_bytes, self._last_on_disk = (int(value or 0) for value in sizes.fetchone())
        except BlockingIOError:
            self.close()
            raise SpoolTakenError(
                f"the spool {folder} is taken by another gateway: give each its own --spool"
            ) from None
        except sqlite3.DatabaseError as error:
            self._set_aside(error)
        self.last_number = self._last_on_disk

    @property
    def size_bytes(self) -> int:
        return self.memory_bytes + self.disk_bytes

    @property
    def oldest_in_memory(self) -> Spooled | None:
        return self._memory[0] if self._memory else None

    def append(self, item: Spooled) -> Spooled:
        """It is given the next number."""
        self.last_number += 1
        self._memory.append(item._replace(number=self.last_number))
        self.memory_bytes += item.size_bytes
        return self._memory[-1]

    def after(self, number: int) -> Spooled | None:
        if number < self._last_on_disk and (rows := self._ask("SELECT * FROM items WHERE number > ? LIMIT 1", number)):
            return Spooled(*rows[0])
        index = bisect.bisect(self._memory, number, key=_NUMBER)
        return self._memory[index] if index < len(self._memory) else None

    def fix_shift(self, shift_ns: int) -> None:
        """Settle the correction of every item that has none yet, so that one that is sent twice has the same times."""
        self._memory = [item._replace(shift_ns=shift_ns) if item.shift_ns is None else item for item in self._memory]
        if self.disk_bytes:
            self._ask("UPDATE items SET shift_ns = ? WHERE shift_ns IS NULL", shift_ns)

    def delete(self, first: int, last: int, but_for_gaps: bool = False) -> None:
        if self.disk_bytes and first <= min(last, self._last_on_disk):
            which = f"FROM items WHERE number BETWEEN ? AND ? AND lasts < {2 - but_for_gaps}"
            sizes = self._ask(f"SELECT total(length(body) + {ITEM_BYTES}) {which}", first, last)
            if sizes and sizes[0][0]:
                self._ask(f"DELETE {which}", first, last)
                self.disk_bytes = max(self.disk_bytes - int(sizes[0][0]), 0)
        span = slice(
            bisect.bisect_left(self._memory, first, key=_NUMBER), bisect.bisect(self._memory, last, key=_NUMBER)
        )
        kept = [item for item in self._memory[span] if item.lasts and but_for_gaps]
        self.memory_bytes -= sum(item.size_bytes for item in self._memory[span]) - sum(item.size_bytes for item in kept)
        self._memory[span] = kept

    @property
    def is_full(self) -> bool:
        return self.size_bytes > self.limit_bytes or (self._failing and self.memory_bytes > MEMORY_BYTES)

    def overflow(self) -> tuple[Spooled, Spooled] | None:
        """Give up the oldest items to make room, and return the first and the last of them."""
        number = self._last_on_disk * self._failing
        freed_bytes = 0
        ends = list[Spooled]()
        wanted_bytes = max(self.size_bytes - self.limit_bytes, 0) + _OVERFLOW_SHARE * min(
            self.limit_bytes, self.size_bytes
        )
        while freed_bytes < wanted_bytes and (item := self.after(number)):
            number = item.number
            if not item.lasts:
                freed_bytes = freed_bytes + item.size_bytes
                ends = [*ends[:1], item]
        if not ends:
            return None
        self.delete(ends[0].number, ends[-1].number, but_for_gaps=True)
        return ends[0], ends[-1]

    def spill(self, plan: bytes | None) -> None:
        """Move what is in memory to the disk, with the plan that a restart should follow until it is given one."""
        if not self._memory:
            return
        try:
            with self._open() as database:
                database.executemany("INSERT OR REPLACE INTO items VALUES (?, ?, ?, ?, ?, ?, ?, ?)", self._memory)
                if plan:
                    database.execute("REPLACE INTO plan VALUES (0, ?)", (plan,))
        except sqlite3.Error as error:
            if not self._failing:
                log.warning(
                    f"cannot write {self._path} ({error}), so little can be kept: free some space, or give --spool"
                )
            self._failing = True
            return
        self._last_on_disk = self._memory[-1].number
        self._failing = False
        self._memory = []
        self.disk_bytes = self.size_bytes
        self.memory_bytes = 0

    def plan(self) -> bytes | None:
        return next((row[0] for row in self._ask("SELECT message FROM plan")), None) if self._database else None

    def latest_ns(self) -> int | None:
        """Return the corrected time up to which the items on disk reach."""
        last = "SELECT stop_ns + coalesce(shift_ns, 0) FROM items WHERE NOT lasts ORDER BY number DESC LIMIT 1"
        return next((row[0] for row in self._ask(last)), None) if self._database else None

    def close(self) -> None:
        if self._database:
            self._database.close()
        if self._lock is not None:
            os.close(self._lock)

    def _open(self) -> sqlite3.Connection:
        if self._database is None:
            self._database = sqlite3.connect(self._path, check_same_thread=False)
            self._database.executescript(_TABLES)
        return self._database

    def _ask(self, sql: str, *values: int) -> list[tuple]:
        try:
            with self._open() as database:
                return database.execute(sql, values).fetchall()
        except sqlite3.OperationalError:  # the disk is full or away. Whatever is not deleted is only sent again
            return []
        except sqlite3.DatabaseError as error:
            self._set_aside(error)
            return []

    def _set_aside(self, error: Exception) -> None:
        """Put a damaged spool aside, and start a new one.

        A gateway that nobody watches must go on after a power cut has damaged its card.
        """
        if self._database:
            self._database.close()
        self._database = None
        self.disk_bytes = 0
        self._last_on_disk = 0
        self._path.replace(kept := self._path.with_suffix(".damaged"))
        log.warning(f"the spool is damaged ({error}); it is kept as {kept}, and a new one is begun")
