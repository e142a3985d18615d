"""A writer's journal: rows that are safe on disk, and not yet in the tables."""

import fcntl
import itertools
import json
from collections import defaultdict
from collections.abc import Iterator
from datetime import datetime
from pathlib import Path
from typing import IO

from .location import Location
from .schema import SCHEMAS, Row
from .table import Table


def claim_journal(path: Path) -> IO[bytes] | None:
    """A journal, unless a living writer holds it. The lock ends with its process."""
    journal = path.open("a+b", buffering=0)
    try:
        fcntl.flock(journal, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        journal.close()
        return None
    return journal


def _journalled(journal: IO[bytes]) -> Iterator[dict[str, list[Row]]]:
    journal.seek(0)
    for line in journal.read().splitlines():
        try:
            tables = json.loads(line)
        except ValueError:  # cut short by a crash, and so never reported
            continue
        for row in itertools.chain(*tables.values()):
            row["time"] = row["time"] and datetime.fromisoformat(row["time"])
            if "payload" in row:
                row["payload"] = bytes.fromhex(row["payload"])
        yield tables


class JournalledTables:
    """One journal and the files named after it."""

    def __init__(self, location: Location, journal: IO[bytes]) -> None:
        self.journal = journal
        self.tables = {name: Table(location, name, Path(journal.name).stem) for name in SCHEMAS}
        self.pending: dict[str, list[Row]] = defaultdict(list)
        for tables in _journalled(journal):
            self.hold(tables)
        self.flush()

    def hold(self, tables: dict[str, list[Row]]) -> None:
        for name, new in tables.items():
            self.pending[name] += new

    def flush(self) -> None:
        for name, table in self.tables.items():
            if self.pending[name]:
                table.upsert(self.pending[name])
        self.pending.clear()
        self.journal.truncate(0)
