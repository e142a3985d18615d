"""`lzn query`."""

import itertools
import sys
from argparse import Namespace

from lzn.cli.options import read_flags
from lzn.pipeline.records import InputError
from lzn.settings import values
from lzn.sinks.views.query import LISTING, SUMMARIES, Filters, ask, connect, show

_FLAGS = {
    "since": values.moment, "until": values.moment, "gateway": values.text, "sf": values.spreading_factors,
    "device": values.text, "limit": values.whole(0, 10**15),
}  # fmt: skip


def run(given: Namespace) -> None:
    flags, style = read_flags(given, _FLAGS), "json" if given.json else "csv" if given.csv else "table"
    if given.sql and given.summary:
        raise InputError("give either SQL or --summary, not both")
    filters = Filters(
        flags.get("since"), flags.get("until"), flags.get("gateway"), flags.get("sf", ()), flags.get("device")
    )
    listing = LISTING if style == "table" else "SELECT * EXCLUDE (day) FROM frames ORDER BY time"
    names, rows = ask(connect(given.dir, filters), given.sql or SUMMARIES.get(given.summary, listing))
    show(names, itertools.islice(rows, flags.get("limit")), style, sys.stdout)
