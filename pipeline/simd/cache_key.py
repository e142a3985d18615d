"""Where compiled code is kept. Numba alone would miss a change in a kernel's callees or constants."""

import ast
import functools
import hashlib
import os
import re
from pathlib import Path

_PACKAGE = ("lzn", "pipeline")
_ROOT = Path(__file__).parents[1]
# Parsing whole modules would take a tenth of a short decode.
_IMPORT = re.compile(rb"^ *((?:from \S+ )?import (?:\([^)]*\)|.*))", re.MULTILINE)


@functools.cache
def imported_files(path: Path, root: Path = _ROOT) -> frozenset[Path]:
    """Return the pipeline's modules that this one imports, in any form. `root` is the pipeline's folder."""
    here, names = (*_PACKAGE, *path.parent.relative_to(root).parts), list[list[str]]()
    for node in ast.parse(b"\n".join(_IMPORT.findall(path.read_bytes()))).body:
        if isinstance(node, ast.Import):
            names += [alias.name.split(".") for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            base = here[: len(here) + 1 - node.level] if node.level else ()
            module = [*base, *(node.module.split(".") if node.module else ())]
            names += [module, *([*module, alias.name] for alias in node.names)]
    places = [root.joinpath(*name[2:]) for name in names if tuple(name[:2]) == _PACKAGE]
    return frozenset(f for place in places for f in (place.with_suffix(".py"), place / "__init__.py") if f.is_file())


@functools.cache
def fingerprint(path: Path, root: Path = _ROOT) -> str:
    """Return a hash of a module and of all that it imports from the pipeline, directly or not."""
    reached = [path]
    for module in reached:
        reached += imported_files(module, root).difference(reached)
    return hashlib.sha256(b"".join(module.read_bytes() for module in sorted(reached))).hexdigest()[:16]


def cache_root() -> Path:
    home = os.environ.get("NUMBA_CACHE_DIR") or os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    return Path(home) / "lzn"


def cache_folder(source_file: str | Path) -> Path:
    return cache_root() / fingerprint(Path(source_file))
