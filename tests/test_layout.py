"""The folders are the dataflow: each imports only from those before it."""

import ast
import os
import sys
import tomllib
from pathlib import Path

ROOT = Path(__file__).parents[1]
STAGES = "records simd lora symbols channelise clean coarse_sync fine_sync demodulate decode cancel "
STAGES += "deduplicate schedule cooperate locate receiver"
ORDER = [*(f"pipeline/{stage}" for stage in STAGES.split()), "pipeline/simulate", "ingest", "sinks", "actors", "lzn"]
TOPS = ("pipeline", "ingest", "sinks", "actors", "lzn")
FILES = [
    Path(at, name).relative_to(ROOT)
    for top in TOPS
    for at, _, names in os.walk(ROOT / top)
    for name in names
    if name.endswith(".py")
]


def layer(parts):
    """Of a path or of a module's name."""
    parts = parts[1:] if parts[0] == "lzn" and parts[1:2] and parts[1] in TOPS else parts
    return "/".join(parts[: 2 if parts[0] == "pipeline" else 1])


def imports(path):
    for node in ast.walk(ast.parse((ROOT / path).read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = ["lzn", *path.parts[: -node.level]] if node.level else []
            yield from ([*base, *filter(None, (node.module or "").split(".")), alias.name] for alias in node.names)


def test_imports_follow_the_dataflow():
    edges = {(layer(path.parts), layer(name)) for path in FILES for name in imports(path) if name[0] == "lzn"}
    assert ("pipeline/decode", "pipeline/demodulate") in edges
    assert not [(a, b) for a, b in edges if ORDER.index(b) > ORDER.index(a)]
    assert ("sinks", "ingest") not in edges
    assert {a for a, b in edges if b == "pipeline/simulate"} <= {"pipeline/simulate", "lzn"}


def test_the_stages_use_neither_ray_nor_sockets_and_the_product_no_bench():
    used = {(path.parts[0], name[0]) for path in FILES for name in imports(path)}
    assert not used & {("pipeline", name) for name in ("ray", "zmq", "socket", "pyarrow")}
    assert not {name for _, name in used} & {"bench", "tests"}


def test_the_receiver_and_the_link_need_only_the_three_libraries_of_a_small_install():
    small = [path for path in FILES if path.parts[0] == "pipeline" or path.parts[1] in ("link", "gateway")]
    used = {name[0] for path in small for name in imports(path)} - sys.stdlib_module_names
    assert used == {"lzn", "numpy", "numba", "llvmlite", "zmq"}  # Numba brings llvmlite


def test_numbas_private_api_is_in_one_file():
    private = {p.name for p in FILES for name in imports(p) if name[:2] == ["numba", "core"] and name[2] != "event"}
    assert private == {"numba_internals.py"}


def test_every_folder_is_packaged():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    folders = {".".join(("lzn", *path.parent.parts)).replace("lzn.lzn", "lzn") for path in FILES}
    assert set(listed) == folders
