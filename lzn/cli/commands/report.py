"""`lzn report`."""

from pathlib import Path

from lzn.cli.console import log
from lzn.cli.options import Arguments, Given, Positional
from lzn.pipeline.records import InputError
from lzn.settings import values
from lzn.settings.common import KEYS
from lzn.settings.setting import Setting
from lzn.sinks.views.query import Database, Memory, unknown_gateway
from lzn.sinks.views.report import page

from .query import FILTERS, make_filters

ARGUMENTS = Arguments(
    [Positional("dir", "the store")],
    {"out": Setting(values.text, "the page to write", "report.html"), **FILTERS, "keys": KEYS},
)


def run(given: Given) -> None:
    out = Path(given.own["out"])
    title = Path(given.typed.dir.partition("?")[0]).resolve().name
    memory = Memory(given.typed.dir, given.own.get("keys"))
    filters = make_filters(given.own)
    if problem := unknown_gateway(memory, filters):
        raise InputError(problem)
    out.write_text(page(Database(memory, filters), title), encoding="utf-8")
    log.info(f"wrote {out}")
