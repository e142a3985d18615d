"""`lzn keygen`."""

from pathlib import Path

from lzn.cli.console import log
from lzn.cli.options import Arguments, Given, Positional
from lzn.ingest.zeromq.curve import make_keys
from lzn.ingest.zeromq.wire_format import check_name
from lzn.settings import values
from lzn.settings.setting import Setting

ARGUMENTS = Arguments(
    [Positional("name", "the gateway's or server's name")], {"out": Setting(values.text, "the folder to write to", ".")}
)


def run(given: Given) -> None:
    public, secret = make_keys(check_name(given.typed.name), Path(given.own["out"]))
    print(public, secret, sep="\n")
    log.info("give the .key file to the other end; the .key_secret file stays on this machine")
