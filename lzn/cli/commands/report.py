"""`lzn report`."""

from argparse import Namespace
from pathlib import Path

from lzn.cli.console import log
from lzn.sinks.views.query import Filters, connect
from lzn.sinks.views.report import page


def run(given: Namespace) -> None:
    out, title = Path(given.out or "report.html"), Path(given.dir.partition("?")[0]).resolve().name
    out.write_text(page(connect(given.dir, Filters()), title), encoding="utf-8")
    log.info(f"wrote {out}")
