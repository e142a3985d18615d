"""`lzn keygen`."""

from argparse import Namespace
from pathlib import Path

from lzn.cli.console import log
from lzn.ingest.zeromq.curve import make_keys
from lzn.ingest.zeromq.wire_format import check_name


def run(given: Namespace) -> None:
    public, secret = make_keys(check_name(given.name), Path(given.out or "."))
    print(public, secret, sep="\n")
    log.info("give the .key file to the other end; the .key_secret file stays on this machine")
