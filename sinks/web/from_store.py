"""Keep a board current from a store. That has no samples, so its waterfalls have only the frames' boxes."""

from lzn.pipeline.locate.locator import Locator
from lzn.pipeline.records import Position, Site
from lzn.sinks.parquet.location import Location
from lzn.sinks.parquet.schema import Rows
from lzn.sinks.parquet.table import Table
from lzn.sinks.parquet.tail import Tail
from lzn.sinks.payloads.interpreter import Interpreter
from lzn.sinks.rows import from_row

from .board import Board

_ROWS_AT_FIRST = 20_000


class StoreWatcher:
    def __init__(self, location: Location, board: Board, interpreter: Interpreter) -> None:
        self._board, self._interpreter, self._locator = board, interpreter, Locator()
        self._tail, self._sites = Tail(location, pending=True), dict[str, Site]()
        names = ("receptions", "positions", "sites", "health")
        stored = {name: Table(location, name).latest(_ROWS_AT_FIRST).to_pylist() for name in names}
        for row in stored["receptions"]:
            board.add(row["frame_id"], interpreter(from_row(row)))
        board.locate(Position(**row) for row in stored["positions"])
        self._note_gateways(stored)
        self.poll()

    def poll(self) -> None:
        self._note_gateways(rows := self._tail.poll())
        frames = self._tail.frames_of(self._tail.take(rows))
        self._board.show(frames, self._locator.locate(frames, self._sites), self._interpreter)

    def _note_gateways(self, rows: Rows) -> None:
        self._sites |= {row["gateway"]: Site(*(row[name] for name in Site._fields)) for row in rows["sites"]}
        self._board.place(self._sites)
        for row in rows["health"]:
            told = {name: row[name] for name in ("state", "noise_dbfs", "clipped")}
            self._board.note(row["gateway"], **told, noted_s=row["time"].timestamp())
