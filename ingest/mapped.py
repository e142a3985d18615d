"""Read a file without copying it, where that is safe.

Touching a mapped page that another program has cut off would kill the process. So each piece is mapped under
a Linux lease, which makes a writer wait until the piece is dropped. Without a lease, the piece is read as usual.
"""

import contextlib
import fcntl
import io
import mmap
import signal
import sys
from typing import IO

_WORTH_MAPPING_BYTES = 1 << 20
_MADV_POPULATE_READ = 22  # unlike a page fault, it reports a failing disk as an error


def read_mapped(file: IO[bytes], size_bytes: int) -> bytes | memoryview:
    """As `file.read`."""
    if sys.platform == "linux" and size_bytes >= _WORTH_MAPPING_BYTES and type(getattr(file, "raw", file)) is io.FileIO:
        with contextlib.suppress(OSError, ValueError):
            at = file.tell()  # which a pipe refuses
            with open(f"/proc/self/fd/{file.fileno()}", "rb", buffering=0) as leased:
                fcntl.fcntl(leased, fcntl.F_SETSIG, signal.SIGURG)  # a writer's knock is then ignored, not fatal
                fcntl.fcntl(leased, fcntl.F_SETLEASE, fcntl.F_RDLCK)
                skip = at % mmap.ALLOCATIONGRANULARITY
                piece = mmap.mmap(leased.fileno(), skip + size_bytes, access=mmap.ACCESS_READ, offset=at - skip)
            piece.madvise(mmap.MADV_HUGEPAGE)  # mapping small pages costs as much as copying them
            piece.madvise(_MADV_POPULATE_READ)
            file.seek(at + size_bytes)
            return memoryview(piece)[skip:]
    return file.read(size_bytes)
