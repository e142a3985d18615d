"""Read a TOML file, as editors save them."""

import re
import tomllib
from pathlib import Path
from typing import Any

from lzn.pipeline.records import InputError

# TOML's reader would drop the nanoseconds of such a time, so it is made a text.
_FINE_START = re.compile(r"(\bstart\s*=\s*)([\d-]{10}[Tt ][\d:]{8}\.\d{7,}(?:[Zz]|[-+][\d:]{5})?)")


def read_toml(path: str) -> dict[str, Any]:
    try:
        content = Path(path).read_bytes()
        text = content.decode("utf-16" if content[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
        return tomllib.loads(_FINE_START.sub(r'\1"\2"', text))
    except OSError as error:
        raise InputError(f"cannot read {path} ({error.strerror}): check the path") from None
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not TOML in UTF-8 ({error}): correct it") from None
