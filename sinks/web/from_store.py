"""Keep a board current from a store. That has no samples, so its waterfalls have only the frames' boxes."""

from collections.abc import Callable
from typing import Any

from lzn.pipeline.records import Position
from lzn.sinks.parquet.location import Location
from lzn.sinks.parquet.reading import Tail
from lzn.sinks.payloads.interpreter import Interpreter
from lzn.sinks.rows import from_row

from .board import Board

_ROWS_AT_FIRST = 20_000


class StoreWatcher:
    def __init__(self, location: Location, board: Board, interpreter: Interpreter) -> None:
        def health(row: dict[str, Any]) -> None:
            told = {name: row[name] for name in ("state", "noise_dbfs", "clipped")}
            board.note(row["gateway"], **told, noted_s=row["time"].timestamp())

        takers: dict[tuple[str, ...], Callable[[dict[str, Any]], None]] = {
            ("receptions", "reception_id", "frame_id"): lambda row: board.add(
                row["frame_id"], interpreter(from_row(row))
            ),
            ("positions", "frame_id", "error_m"): lambda row: board.locate([Position(**row)]),
            ("sites", "gateway", "latitude", "longitude"): lambda row: board.note(
                row["gateway"], place=(row["latitude"], row["longitude"])
            ),
            ("health", "health_id"): health,
        }
        self._tails = [(Tail(location, table, columns), take) for (table, *columns), take in takers.items()]
        for tail, take in self._tails:
            for row in tail.latest(_ROWS_AT_FIRST).to_pylist():
                take(row)

    def poll(self) -> None:
        # A position is written after its frame, so it is read before.
        for rows, take in reversed([(tail.poll(), take) for tail, take in reversed(self._tails)]):
            for row in rows.to_pylist():
                take(row)
