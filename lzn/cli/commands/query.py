"""`lzn query`."""

import sys

from lzn.cli.console import gentle_stop, log
from lzn.cli.options import Arguments, Given, Positional
from lzn.pipeline.records import InputError
from lzn.settings import values
from lzn.settings.common import JSON, KEYS
from lzn.settings.setting import Setting, Settings, SettingTable
from lzn.sinks.parquet.reading import open_store
from lzn.sinks.parquet.tail import Tail
from lzn.sinks.views.filters import Filters
from lzn.sinks.views.listing import Listing
from lzn.sinks.views.query import Database, Memory, unknown_gateway
from lzn.sinks.views.summaries import SUMMARIES
from lzn.sinks.views.tabulate import Tabulator

FILTERS: SettingTable = {
    "since": Setting(values.moment, "a UTC time, or 90s, 15m, 2h, 7d ago"),
    "until": Setting(values.moment, "likewise"),
    "gateway": Setting(values.text, "heard by this gateway"),
    "sf": Setting(values.spreading_factors, "spreading factors"),
    "device": Setting(values.text, "a device's name, its call sign, or its address in hex"),
    "packet": Setting(values.text, "the copies of the message with this packet_id"),
}
ARGUMENTS = Arguments(
    [Positional("dir", "the store"), Positional("sql", "DuckDB SQL on frames, receptions and the other tables", "?")],
    own={
        **FILTERS,
        "limit": Setting(values.whole(0, 10**15), "at most this many rows; with --follow, of those already stored"),
        "follow": Setting(values.flag, "go on to list frames as they are stored, until Ctrl-C"),
        "summary": Setting(values.choice(**SUMMARIES), f"count by one of {', '.join(SUMMARIES)}", bare="gateway"),
        "keys": KEYS,
        "json": JSON,
        "csv": Setting(values.flag, "CSV that is safe to open in a spreadsheet"),
    },
)


def make_filters(flags: Settings) -> Filters:
    return Filters(
        flags.get("since"), flags.get("until"), flags.get("gateway"), flags.get("sf", ()), flags.get("device"),
        flags.get("packet"),
    )  # fmt: skip


def run(given: Given) -> None:
    flags = given.own
    sql = given.typed.sql or given.own.get("summary")
    style = "json" if "json" in flags else "csv" if "csv" in flags else "table"
    if "json" in flags and "csv" in flags:
        raise InputError("give either --json or --csv, not both")
    if given.typed.sql and "summary" in flags:
        raise InputError("give either SQL or --summary, not both")
    if sql and "follow" in flags:
        raise InputError("--follow lists frames: leave out the SQL or --summary, and use the filters")
    tail = Tail(open_store(given.typed.dir)) if "follow" in flags else None
    database = Database(memory := Memory(given.typed.dir, flags.get("keys")), make_filters(flags))
    if not tail and (problem := unknown_gateway(memory, database.filters)):
        log.warning(problem)
    if sql:
        names, rows = database.ask(sql, flags.get("limit"))
        Tabulator(names, style, sys.stdout).write(rows)
    elif tail:
        with gentle_stop() as stop:
            Listing(database, style, sys.stdout).follow(tail, flags.get("limit"), stop)
    else:
        Listing(database, style, sys.stdout).first(flags.get("limit"))
