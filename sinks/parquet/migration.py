"""Rewrite a store of an earlier format in today's, so that a kill at any point loses nothing.

Each file keeps its name and is replaced in one step. On a disk that can swap folders, a whole table changes at once,
so that outside readers never meet two formats in it. The store's version is noted last.
"""

import contextlib
from collections.abc import Callable

from lzn.pipeline.records import InputError

from . import files
from .files import DamagedFileError, File
from .location import Location
from .schema import FORMAT_VERSION, SCHEMAS
from .table import Table
from .upgrades import RETIRED_TABLES

_MARKER = "lzn-format"
#: Called with the share of the work that is done.
Progress = Callable[[float], None]


def is_current(location: Location) -> bool:
    """Tell whether every file is of today's format. A later one is refused."""
    try:
        noted = location.read(_MARKER).strip()
    except (FileNotFoundError, NotADirectoryError):
        return False
    if noted.isdigit() and int(noted) > FORMAT_VERSION:
        raise InputError(f"{location.address} has format version {int(noted)}, not {FORMAT_VERSION}: upgrade lzn")
    return noted == b"%d" % FORMAT_VERSION


def _outdated(table: Table) -> list[File]:
    found = []
    for file in table.files():
        with contextlib.suppress(DamagedFileError):  # it is left as it is
            found += [file] * (table.version(file) < FORMAT_VERSION)
    return found


def migrate(location: Location, progress: Progress) -> None:
    """Hold the store's lock for this."""
    if is_current(location):
        return
    location.clear_retired(everything=True)
    outdated = {table: _outdated(table) for table in (Table(location, name) for name in SCHEMAS)}
    total_bytes = sum(file.size_bytes for own in outdated.values() for file in own)
    done_bytes = 0
    for table, own in outdated.items():
        swaps = own and location.can_swap()
        with location.swapping(table.name) if swaps else contextlib.nullcontext(table.name) as folder:
            for file in own:
                progress(done_bytes / total_bytes)
                if (rows := table.read_if_sound(file)) is not None:
                    location.write(folder + file.path.removeprefix(table.name), files.encode(rows.sort_by("time")))
                done_bytes += file.size_bytes
    for name in RETIRED_TABLES:
        location.delete_folder(name)
    location.write(_MARKER, b"%d\n" % FORMAT_VERSION)
    if total_bytes:
        progress(1.0)
