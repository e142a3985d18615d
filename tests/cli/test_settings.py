"""One declaration serves flags, config keys and Python."""

import subprocess
import sys

import pytest

from lzn.cli.main import parse
from lzn.pipeline.records import Channel
from lzn.settings.config import parse_config
from lzn.settings.radio import make_plan, stacked


def test_the_declared_defaults_are_a_plain_channels():
    assert make_plan({}).channels == (Channel(),)


def test_a_flag_and_a_config_key_mean_the_same():
    typed = ["air.cf32", "--sf", "8-9", "--sync-word", "0x12", "--offset", "-200k", "--offset", "200k", "--keep-bad"]
    keys = {"sf": "8-9", "sync_word": 0x12, "offset": [-200e3, 200e3], "keep_bad": True}
    config = parse_config({"output": {"path": "x"}, "radio": keys, "listen": {"address": "tcp://127.0.0.1:1"}})
    assert (
        make_plan(parse("decode", typed)[1].radio) == make_plan(stacked(config.fleet.default_layers)) != make_plan({})
    )


@pytest.mark.parametrize(
    "name",
    [
        "demo",
        "decode",
        "detect",
        "scan",
        "serve",
        "gateway",
        "invite",
        "keygen",
        "query",
        "report",
        "web",
        "plot",
        "simulate",
    ],
)
def test_each_command_has_its_help(cli, name):
    result = cli(name, "--help")
    assert result.code == 0 and result.out.startswith(f"usage: lzn {name}") and name in cli("--help").out


def test_the_overview_loads_no_numpy():
    program = "import sys; sys.modules['numpy'] = None; import lzn.cli; sys.exit(lzn.cli.main(['--help']))"
    assert b"decode" in subprocess.run([sys.executable, "-c", program], capture_output=True, check=True).stdout
