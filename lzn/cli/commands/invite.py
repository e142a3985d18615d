"""`lzn invite`."""

from pathlib import Path

from lzn.cli.console import log
from lzn.cli.options import Arguments, Given, Positional
from lzn.ingest.link.invitation import invite
from lzn.ingest.source import Source
from lzn.ingest.zeromq.curve import make_keys, read_key
from lzn.ingest.zeromq.receive import check_address
from lzn.ingest.zeromq.wire_format import check_name
from lzn.pipeline.records import InputError
from lzn.settings import values
from lzn.settings.setting import Setting
from lzn.settings.toml_file import read_toml

ARGUMENTS = Arguments(
    [Positional("config", "the service's TOML file"), Positional("name", "the new gateway's name")],
    {"address": Setting(values.text, "tcp://HOST:PORT, as the gateway reaches the service (default: [listen]'s)")},
)


def run(given: Given) -> None:
    name = check_name(given.typed.name)
    listen = read_toml(given.typed.config).get("listen")
    if Path(name).name != name or name.startswith("."):
        raise InputError(f"{name!r} cannot name a key file: use a plain name")
    if not isinstance(listen, dict) or not all(
        isinstance(listen.get(key), str) for key in ("address", "secret_key", "allowed_keys")
    ):
        raise InputError(
            f'{given.typed.config} has no [listen] with keys: give it address = "tcp://*:5600", '
            'secret_key = "server.key_secret" and allowed_keys = "allowed"'
        )
    address = str(given.own.get("address", listen["address"]))
    secret = Path(values.path(listen["secret_key"]))
    if any(anywhere in address for anywhere in ("*", "//0.0.0.0:", "[::]")):
        raise InputError(f"a gateway cannot dial {address}: give --address tcp://HOST:PORT, as it reaches this machine")
    check_address(Source(address))
    if not secret.exists() and secret.suffix == ".key_secret":
        make_keys(secret.stem, secret.parent)
        log.info(f"made the service's own key, {secret}")
    invite(
        name,
        address,
        read_key(secret, secret=True)[0],
        Path(values.path(listen["allowed_keys"])),
        Path(f"{name}.invite"),
    )
    print(f"{name}.invite")
    log.info(f"copy it to the gateway in private, and there run: lzn gateway SOURCE --invite {name}.invite")
