"""The actor that writes the store."""

from lzn.pipeline.records import Changes, Checkup, Frame, Gap, Site


class SinkActor:
    def __init__(self, address: str, keep_days: int | None) -> None:
        self._address, self._keep_days = address, keep_days

    def open(self) -> list[Frame]:
        from lzn.sinks.parquet.store import Store  # the other actors need no Arrow

        self._store = Store(self._address, self._keep_days)
        return self._store.recent()

    def recent(self) -> list[Frame]:
        return self._store.recent()

    def decoded_until_ns(self) -> dict[str, int]:
        return self._store.decoded_until_ns()

    def write(self, changes: Changes, gaps: list[Gap], checkups: list[Checkup], sites: dict[str, Site]) -> bool:
        """Whether rows are waiting to be flushed."""
        self._store.write(changes, gaps, checkups, sites)
        return self._store.unflushed

    def close(self) -> None:
        self._store.close()
