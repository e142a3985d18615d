"""Every command and example in the manual is run, or parsed where it needs a radio or a cluster."""

import contextlib
import re
import shlex
import tempfile
import tomllib
from pathlib import Path

import pytest

from lzn.cli.main import parse
from lzn.settings.config import parse_config, read_config
from lzn.settings.keys_file import read_keys
from lzn.settings.presets import PRESETS, preset
from lzn.settings.radio import RADIO, make_plan
from lzn.settings.setting import check

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
BLOCK = re.compile(r"(<!-- not run: .*? -->\n)?```(\w*)\n(.*?)```", re.DOTALL)


def commands(block):
    for part in re.split(r"\n| \| ", block):
        words = shlex.split(part.removeprefix("uv run "), comments=True)
        if words[:1] == ["lzn"]:
            yield words[1:]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(cli, page):
    text = page.read_text()
    for not_run, language, block in BLOCK.findall(text):
        if language == "python":
            exec(block, {})
        elif language == "toml" and block.startswith("[[lorawan]]"):
            Path("keys.toml").write_text(block)
            assert read_keys("keys.toml").lorawan
        elif language == "toml" and "allowed_keys" in block:
            with contextlib.chdir(tempfile.mkdtemp(dir=".")):
                Path("serve.toml").write_text(block)
                assert cli("invite", "serve.toml", "mast", "--address", "tcp://127.0.0.1:5600").code == 0
                assert read_config("serve.toml").fleet.listening.secret_key
        elif language == "toml":
            parse_config(tomllib.loads(block))
        for arguments in commands(block) if language == "sh" else ():
            if not_run:
                make_plan(parse(arguments[0], arguments[1:])[1].radio)
            elif arguments[0] != "demo":
                result = cli(*arguments)
                assert result.code == 0 and "no frames" not in result.err and (result.out or result.err), arguments
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        headings = re.findall(r"^#+ (.*)", linked.read_text(), re.MULTILINE) if anchor else [""]
        assert anchor in [heading.lower().replace(" ", "-") for heading in headings], anchor


def test_the_example_config_and_every_preset_load():
    assert read_config(ROOT / "examples" / "serve.toml").fleet.gateways[0].name == "roof"
    for name in PRESETS:
        assert (
            make_plan(check({"preset": name.upper()}, RADIO)).channels[0].sync_words
            == preset(name).settings["sync_word"]
        )
        assert f"{name.removeprefix('meshtastic-')}`" in (ROOT / "docs" / "front-ends.md").read_text()
