"""One question's view of the store."""

import contextlib
import functools
import math
from dataclasses import replace
from datetime import UTC, datetime
from typing import Any

from lzn.sinks.parquet.files import DAY_S
from lzn.sinks.parquet.reading import Snapshot
from lzn.sinks.parquet.table import seconds
from lzn.sinks.views.filters import Filters
from lzn.sinks.views.query import Database, Memory

from .question import Question

#: A time under this counts from a recording's start, and not from 1970.
UNTIMED_S = 1e8
Answer = dict[str, Any]


def moment(time_s: float) -> datetime | None:
    return datetime.fromtimestamp(time_s, UTC) if 0 < time_s < math.inf else None


class Asking(contextlib.ExitStack):
    """This is one question's view of the store.

    All its databases see the store as it was at one moment, and are closed with it.
    """

    def __init__(self, memory: Memory, question: Question, default_span_s: float) -> None:
        super().__init__()
        self.memory = memory
        self.question = question
        self.snapshot = Snapshot(memory.location, memory.small_files)
        #: The last time of which the store knows. It is 0 if nothing there has a time.
        self.latest_s = max(self._latest_s("frames"), self._latest_s("health"))
        self.stop_s = question.until_s or self.latest_s
        self.first_s = max(self.stop_s - (question.span_s or default_span_s), 0)
        self.filters = Filters(
            moment(self.first_s), moment(question.until_s or 0), question.gateway, device=question.device
        )

    @functools.cached_property
    def filtered(self) -> Database:
        """Return the database that has the question's filters."""
        return self.database()

    def database(self, **changes: Any) -> Database:
        """Return another, in which these filters take the place of the question's."""
        return self.enter_context(
            contextlib.closing(Database(self.memory, replace(self.filters, **changes), self.snapshot))
        )

    def _latest_s(self, name: str) -> float:
        table = self.snapshot.tables[name]
        times_s = list(map(seconds, self.snapshot.edits[name].written.values()))
        for day_s in (day_s for day_s in reversed(table.days_s()) if day_s):
            if named_s := [file.last_named_s for file in table.files_of(day_s) if file.last_named_s > day_s]:
                return max([*times_s, *named_s])
            if any(file.size_bytes and len(table.read(file)) for file in table.files_of(day_s)):
                return max([*times_s, day_s + DAY_S])
        return max(times_s, default=0.0)
