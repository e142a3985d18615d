"""lorarx, of the dxlAPRS project, as a peer. Put it on the PATH, or name it in LZN_LORARX."""

import itertools
import os
import re
import shutil
import subprocess
from pathlib import Path

ABSENT = "lorarx is absent: put it on the PATH, or set LZN_LORARX"
#: In the order of its `-b` flag.
BANDWIDTHS_HZ = tuple(500e3 / divisor for divisor in (64, 48, 32, 24, 16, 12, 8, 4, 2, 1))


def lorarx_program() -> str | None:
    return shutil.which(os.environ.get("LZN_LORARX", "lorarx"))


def run_lorarx(path: Path, rate_hz: float, bandwidth_hz: float, sf: int) -> set[bytes]:
    """The payloads with a good CRC in a cf32 file, with its default settings."""
    flags = {"-i": path, "-f": "f32", "-r": round(rate_hz), "-b": BANDWIDTHS_HZ.index(bandwidth_hz), "-s": sf}
    command = [str(word) for word in (lorarx_program(), *itertools.chain(*flags.items()), "-v", "-Q")]
    lines = subprocess.run(command, capture_output=True, timeout=600, check=True).stdout
    return {bytes.fromhex(found.decode()) for found in re.findall(rb"(?m)^\[[^]]*\]((?:[0-9a-f]{2})+)$", lines)}
