"""NumPy's array files."""

from dataclasses import replace
from tokenize import TokenError

import numpy as np

from lzn.ingest.sample_formats import Format, find_format
from lzn.pipeline.records import InputError

from .antennas import as_antennas, check_antennas
from .recording import Capture, Recording
from .stored import Stored

NPY_MAGIC = b"\x93NUMPY"


def open_npy(source: Stored) -> Recording:
    """A complex matrix has an antenna in each row, or in each column if those are fewer."""
    path = source.path
    with source.open() as file:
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
    sizes = [size for size in (shape[::-1] if fortran else shape) if size != 1]
    vector = dtype.kind == "c" and (len(sizes) <= 1 or (len(sizes) == 2 and min(sizes) > 0))
    kind = dtype.kind.replace("c", "f")
    bits = dtype.itemsize * (8 if pairs else 4)
    if not (pairs or vector) or find_format(f"c{kind}{bits}_le") is None:
        raise InputError(f"{path} holds {dtype} of shape {shape}: save a complex vector, or I and Q as two columns")
    sample_format = Format(kind, bits, dtype.byteorder == ">")
    size_bytes = (source.size_bytes or 0) - start
    antennas = 1 if pairs or len(sizes) < 2 else check_antennas(f"{path}, of shape {shape},", min(sizes))
    if antennas == 1 or sizes[1] < sizes[0]:
        return Recording(
            path.stem, source.open, replace(sample_format, antennas=antennas), None, (Capture(start, size_bytes),)
        )
    row_bytes = sizes[1] * dtype.itemsize
    rows = [Capture(start + k * row_bytes, max(min(row_bytes, size_bytes - k * row_bytes), 0)) for k in range(antennas)]
    return as_antennas(path.stem, [Recording("", source.open, sample_format, None, (row,)) for row in rows])
