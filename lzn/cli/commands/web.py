"""`lzn web`."""

import threading
from dataclasses import replace

from lzn.cli.console import gentle_stop
from lzn.cli.options import Arguments, Given, Positional
from lzn.cli.page import USUAL_ADDRESS, open_page
from lzn.settings.common import KEYS, TILES, WEB
from lzn.sinks.parquet.reading import open_store
from lzn.sinks.payloads.keys import Keys
from lzn.sinks.web.question import Question

ARGUMENTS = Arguments(
    [Positional("dir", "the store")], {"bind": replace(WEB, default=USUAL_ADDRESS), "keys": KEYS, "tiles": TILES}
)


def run(given: Given) -> None:
    open_store(given.typed.dir)
    with gentle_stop() as stop, open_page(given.own["bind"], given.own.get("tiles")) as live_state:
        live_state.asker.use(given.typed.dir, given.own.get("keys", Keys()))
        live_state.phase = "store"
        for view in ("devices", "links"):  # the first answers read the most, so no browser need wait for them
            threading.Thread(target=live_state.asker.ask, args=[Question(view)], daemon=True).start()
        stop.wait()
