"""Every command and example in the reference pages is run, or parsed where it needs a radio or a cluster."""

import json
import re
import tomllib
from pathlib import Path

import pytest

from bench import figures
from lzn.cli.main import parse
from lzn.settings.config import parse_config, read_config
from lzn.settings.keys_file import read_keys
from lzn.settings.presets import PRESETS, preset
from lzn.settings.radio import RADIO, make_plan
from lzn.settings.setting import check
from tests.manual import GUIDES, PAGES, ROOT, blocks


def run_and_check(cli, arguments):
    result = cli(*arguments)
    assert result.code == 0, result.err
    if arguments[0] == "decode" and "--pcap" not in arguments:  # it must give frames that the simulator sent
        truth = Path(arguments[1].rsplit(".", 1)[0].removesuffix("-1") + ".truth.jsonl")
        sent = {json.loads(line)["payload"] for line in truth.read_text().splitlines()}
        heard = {row["payload"] for row in cli(*dict.fromkeys([*arguments, "--json"])).rows}
        assert heard <= sent and 2 * len(heard) > len(sent), arguments
    elif arguments[0] in ("query", "detect", "scan"):
        assert len(result.out.splitlines()) > ("--json" not in arguments), arguments  # more than a heading
    elif "--out" in arguments or "--pcap" in arguments:
        assert Path(arguments[-1]).stat().st_size, arguments


@pytest.mark.parametrize("page", [page for page in PAGES if page not in GUIDES], ids=lambda page: page.name)
def test_a_pages_examples_work(cli, page):
    for block in blocks(page.read_text()):
        if block.language == "python":
            exec(block.text, {})
        elif block.language == "toml" and block.text.startswith("[[lorawan]]"):
            Path("keys.toml").write_text(block.text)
            assert read_keys("keys.toml").lorawan
        elif block.language == "toml":
            around = '[[gateway]]\nname = "a"\nsource = "tcp://127.0.0.1:1"\n[output]\npath = "frames"\n'
            parse_config(tomllib.loads(block.text if block.text.startswith("[") else around + block.text))
        for arguments in [] if block.note else block.commands:
            run_and_check(cli, arguments)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_pages_commands_parse_and_its_links_lead_somewhere(page):
    text = page.read_text()
    for block in blocks(text):
        for arguments in block.commands if block.note == "not run" else []:
            make_plan(parse(arguments[0], arguments[1:])[1].radio)
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        headings = re.findall(r"^#+ (.*)", linked.read_text(), re.MULTILINE) if anchor else [""]
        assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings], anchor


def test_a_measured_table_replaces_only_its_own():
    page = "Text\n<!-- bench.a x @old -->\n| 1 |\n\n<!-- bench.a -->\n| 2 |\nMore\n"
    table = "| A |\n|---|\n| 3 |\n"
    written = figures.with_table(page, "bench.a x", f"compiling\n{table}", "new")
    assert written == page.replace("@old -->\n| 1 |\n", f"@new -->\n{table}")
    for printed in ("| A |\n|---|\n", f"{table}lorarx is absent"):
        with pytest.raises(ValueError):
            figures.with_table(page, "bench.a", printed, "new")


def test_every_table_is_measured_and_the_readme_repeats_only_their_figures():
    tables = [table for page in figures.PAGES for table in figures.TABLE.finditer(page.read_text())]
    assert len(tables) > 20 and all(table["commit"] and table["rows"] for table in tables)
    number = re.compile(r"\d+\.\d+%?")
    headlines = (ROOT / "README.md").read_text().partition("## What it reaches")[2].partition("##")[0]
    repeated = {one for line in headlines.splitlines() if line.startswith("|") for one in number.findall(line)}
    assert repeated and repeated <= {one for table in tables for one in number.findall(table["rows"])}


def test_the_example_config_and_every_preset_load():
    assert read_config(ROOT / "examples" / "serve.toml").fleet.gateways[0].name == "roof"
    for name in PRESETS:
        assert (
            make_plan(check({"preset": name.upper()}, RADIO)).channels[0].sync_words
            == preset(name).settings["sync_word"]
        )
        assert f"{name.removeprefix('meshtastic-')}`" in (ROOT / "docs" / "front-ends.md").read_text()
