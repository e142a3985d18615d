"""`lzn query`."""

import sys

from lzn.cli.options import Arguments, Given, Positional
from lzn.pipeline.records import InputError
from lzn.settings import values
from lzn.settings.common import JSON
from lzn.settings.setting import Setting
from lzn.sinks.views.query import LISTING, SUMMARIES, Filters, ask, connect, show

ARGUMENTS = Arguments(
    [Positional("dir", "the store"), Positional("sql", "DuckDB SQL on frames, receptions, gaps and health", "?")],
    own={
        "since": Setting(values.moment, "a UTC time, or 90s, 15m, 2h, 7d ago"),
        "until": Setting(values.moment, "likewise"),
        "gateway": Setting(values.text, "heard by this gateway"),
        "sf": Setting(values.spreading_factors, "spreading factors"),
        "device": Setting(values.text, "a DevAddr, DevEUI or Meshtastic node, in hex"),
        "limit": Setting(values.whole(0, 10**15), "at most this many rows"),
        "summary": Setting(values.choice(**SUMMARIES), f"count by one of {', '.join(SUMMARIES)}", bare="gateway"),
        "json": JSON,
        "csv": Setting(values.flag, "CSV that is safe to open in a spreadsheet"),
    },
)


def run(given: Given) -> None:
    flags = given.own
    style = "json" if "json" in flags else "csv" if "csv" in flags else "table"
    if "json" in flags and "csv" in flags:
        raise InputError("give either --json or --csv, not both")
    if given.typed.sql and "summary" in flags:
        raise InputError("give either SQL or --summary, not both")
    filters = Filters(
        flags.get("since"), flags.get("until"), flags.get("gateway"), flags.get("sf", ()), flags.get("device")
    )
    listing = LISTING if style == "table" else "SELECT * EXCLUDE (day) FROM frames ORDER BY time"
    names, rows = ask(
        connect(given.typed.dir, filters), given.typed.sql or flags.get("summary", listing), flags.get("limit")
    )
    show(names, rows, style, sys.stdout)
