"""The manual's pages, and the blocks of code in them."""

import re
import shlex
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
GUIDES = [ROOT / "docs" / f"{name}.md" for name in ("one-dongle", "community", "lorawan", "python", "cluster")]
_BLOCK = re.compile(r"(?:<!-- (not run|keeps running).*? -->\n)?```(\w*)\n(.*?)```", re.DOTALL)


class Block(NamedTuple):
    note: str  # "not run", "keeps running" or ""
    language: str
    text: str

    @property
    def commands(self):
        """The arguments of each `lzn` command in it."""
        parts = re.split(r"\n| \| ", self.text) if self.language == "sh" else []
        lines = (shlex.split(part.removeprefix("uv run "), comments=True) for part in parts)
        return [words[1:] for words in lines if words[:1] == ["lzn"]]


def blocks(text):
    return [Block(*found) for found in _BLOCK.findall(text)]
