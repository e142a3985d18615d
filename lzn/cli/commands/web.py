"""`lzn web`."""

from dataclasses import replace

from lzn.cli.console import gentle_stop
from lzn.cli.options import Arguments, Given, Positional
from lzn.cli.page import USUAL_ADDRESS, open_page
from lzn.settings.common import KEYS, WEB
from lzn.sinks.parquet.reading import follow_joins, open_store
from lzn.sinks.payloads.interpreter import Interpreter
from lzn.sinks.web.from_store import StoreWatcher

ARGUMENTS = Arguments([Positional("dir", "the store")], {"bind": replace(WEB, default=USUAL_ADDRESS), "keys": KEYS})
_POLL_S = 1.0


def run(given: Given) -> None:
    location = open_store(given.typed.dir)
    with gentle_stop() as stop, open_page(given.own["bind"]) as board:
        watcher = StoreWatcher(location, board, follow_joins(location, Interpreter(given.own.get("keys"))))
        while not stop.wait(_POLL_S):
            watcher.poll()
