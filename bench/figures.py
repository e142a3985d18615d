"""Measure the manual's figures again, and write its tables.

python -m bench.figures [WORD ...]

A page asks for a table with the comment `<!-- bench.MODULE ARGUMENTS -->` on the line above it. With words, only the
commands that hold one of them are run. Each table's comment also records the commit at which it was measured.
"""

import argparse
import re
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from lzn.pipeline.receiver.compile_ahead import usable_cores
from lzn.pipeline.receiver.precompile import warm_up

ROOT = Path(__file__).resolve().parents[1]
#: Each page, and whether its figures are times, which need the machine to themselves.
PAGES = {ROOT / "docs" / "sensitivity.md": False, ROOT / "docs" / "performance.md": True}
TABLE = re.compile(r"^<!-- (?P<command>bench\.[^@>]*?)(?: @(?P<commit>\w+))? -->\n(?P<rows>(?:\|.*\n)*)", re.MULTILINE)
_writing = threading.Lock()


def with_table(page: str, command: str, printed: str, commit: str) -> str:
    """Return the page with the table in `printed` under this command's comment."""
    rows = "".join(f"{line}\n" for line in printed.splitlines() if line.startswith("|"))
    if rows.count("\n") < 3 or " absent" in printed:
        raise ValueError(printed.strip().rpartition("\n")[2] or "it printed no table")
    return TABLE.sub(lambda old: f"<!-- {command} @{commit} -->\n{rows}" if old["command"] == command else old[0], page)


def _measure(page: Path, command: str, commit: str) -> bool:
    """A command that fails leaves its table as it was."""
    began_s = time.monotonic()
    done = subprocess.run([sys.executable, "-m", *command.split()], cwd=ROOT, capture_output=True, text=True)
    try:
        if done.returncode:
            raise ValueError(done.stderr[-2000:])
        with _writing:
            page.write_text(with_table(page.read_text("utf-8"), command, done.stdout, commit), "utf-8")
    except ValueError as error:
        print(f"{command} failed: {error}", file=sys.stderr, flush=True)
        return False
    print(f"{command}: {time.monotonic() - began_s:.0f} s", flush=True)
    return True


def main(words: list[str]) -> int:
    commit = subprocess.check_output(["git", "rev-parse", "--short", "HEAD"], cwd=ROOT, text=True).strip()
    warm_up()
    results = []
    for page, is_timed in PAGES.items():
        commands = [table["command"] for table in TABLE.finditer(page.read_text("utf-8"))]
        wanted = [one for one in commands if not words or any(word in f"{page.stem} {one}" for word in words)]
        with ThreadPoolExecutor(1 if is_timed else usable_cores()) as pool:
            results += [pool.submit(_measure, page, command, commit) for command in wanted]
    return 0 if results and all(result.result() for result in results) else 1


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("words", nargs="*", metavar="WORD")
    sys.exit(main(parser.parse_args().words))
