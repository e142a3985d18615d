"""The actor that writes the store."""

from lzn.pipeline.records import Frame, Gap


class SinkActor:
    def __init__(self, address: str) -> None:
        self._address = address

    def open(self) -> list[Frame]:
        from lzn.sinks.parquet.store import Store  # the other actors need no Arrow

        self._store = Store(self._address)
        return self._store.recent()

    def recent(self) -> list[Frame]:
        return self._store.recent()

    def write(self, frames: list[Frame], withdrawn: list[Frame], gaps: list[Gap]) -> bool:
        """Whether rows are waiting to be flushed."""
        self._store.write(frames, withdrawn, gaps)
        return self._store.unflushed

    def close(self) -> None:
        self._store.close()
