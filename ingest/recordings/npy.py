"""NumPy's array files."""

from pathlib import Path
from tokenize import TokenError

import numpy as np

from lzn.ingest.sample_formats import Format, find_format
from lzn.pipeline.records import InputError

from .recording import Capture, Recording

NPY_MAGIC = b"\x93NUMPY"


def open_npy(path: Path) -> Recording:
    with path.open("rb") as file:
        try:
            version = np.lib.format.read_magic(file)
            read_header = (
                np.lib.format.read_array_header_1_0 if version == (1, 0) else np.lib.format.read_array_header_2_0
            )
            shape, fortran, dtype = read_header(file)
        except (ValueError, TypeError, SyntaxError, TokenError, RecursionError, MemoryError):  # the header is Python
            raise InputError(f"{path} is not a NumPy array file: save it with numpy.save") from None
        start = file.tell()
    pairs = dtype.kind in "fiu" and len(shape) == 2 and shape[1] == 2 and not fortran
    vector = dtype.kind == "c" and sum(size > 1 for size in shape) <= 1
    kind, bits = dtype.kind.replace("c", "f"), dtype.itemsize * (8 if pairs else 4)
    if not (pairs or vector) or find_format(f"c{kind}{bits}_le") is None:
        raise InputError(f"{path} holds {dtype} of shape {shape}: save a complex vector, or I and Q as two columns")
    capture = Capture(start, path.stat().st_size - start)
    return Recording(path.stem, lambda: path.open("rb"), Format(kind, bits, dtype.byteorder == ">"), None, (capture,))
