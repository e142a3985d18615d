import ast
from pathlib import Path

import pytest

import lzn.pipeline
from lzn.pipeline.simd.cache_key import fingerprint, imported_files


@pytest.mark.parametrize(
    "statement",
    [
        "from ..low.middle import x",
        "from ..low import middle",
        "from ..low import x",
        "from lzn.pipeline.low.middle import x",
        "import lzn.pipeline.low.middle",
        "from ..low import (\n    y,\n    middle,\n)",
        "def later():\n    from ..low.middle import x",
    ],
)
def test_the_key_follows_every_form_of_import_to_any_depth(tmp_path, statement):
    sources = {
        "high/kernel.py": statement, "high/unrelated.py": "", "low/__init__.py": "from .middle import x",
        "low/middle.py": "import numpy\nfrom .deep import x", "low/deep.py": "from . import middle\nx = 1",
    }  # fmt: skip

    def key(changes):
        for name, source in (sources | changes).items():
            (tmp_path / name).parent.mkdir(exist_ok=True)
            (tmp_path / name).write_text(source)
        fingerprint.cache_clear()
        imported_files.cache_clear()
        return fingerprint(tmp_path / "high/kernel.py", tmp_path)

    assert key({}) == key({"high/unrelated.py": "y = 2"}) != key({"low/deep.py": "x = 2"})


def test_the_key_misses_no_import_that_python_sees(tmp_path):
    root = Path(lzn.pipeline.__file__).parent
    for path in root.rglob("*.py"):
        seen = (
            node for node in ast.walk(ast.parse(path.read_bytes())) if isinstance(node, ast.Import | ast.ImportFrom)
        )
        plain = tmp_path / path.relative_to(root)
        plain.parent.mkdir(exist_ok=True)
        plain.write_text("\n".join(map(ast.unparse, seen)))
    for path in root.rglob("*.py"):
        expected = imported_files(tmp_path / path.relative_to(root), tmp_path)
        assert {one.relative_to(root) for one in imported_files(path, root)} == {
            one.relative_to(tmp_path) for one in expected
        }
