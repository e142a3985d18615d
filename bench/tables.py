"""Print a benchmark's results as a Markdown table, which `bench.figures` can copy into the manual."""

import re
from collections.abc import Sequence

import numpy as np


def row(*cells: object) -> None:
    text = " | ".join(f"{cell:,}" if isinstance(cell, int) else str(cell) for cell in cells)
    print("|", re.sub(r"(?<!\w)-(?=\d)", "−", text), "|", flush=True)


def header(*titles: str) -> None:
    row(*titles)
    print("|" + "---|" * len(titles))


def spread(values: Sequence[float] | np.ndarray) -> str:
    """Give the median, and the range in brackets."""
    return f"{np.median(values):.2f} ({min(values):.2f} to {max(values):.2f})"
