"""`lzn report`."""

from pathlib import Path

from lzn.cli.console import log
from lzn.cli.options import Arguments, Given, Positional
from lzn.settings import values
from lzn.settings.setting import Setting
from lzn.sinks.views.query import Database
from lzn.sinks.views.report import page

from .query import FILTERS, make_filters

ARGUMENTS = Arguments(
    [Positional("dir", "the store")], {"out": Setting(values.text, "the page to write", "report.html"), **FILTERS}
)


def run(given: Given) -> None:
    out, title = Path(given.own["out"]), Path(given.typed.dir.partition("?")[0]).resolve().name
    out.write_text(page(Database(given.typed.dir, make_filters(given.own)), title), encoding="utf-8")
    log.info(f"wrote {out}")
