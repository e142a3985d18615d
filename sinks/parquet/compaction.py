"""Join a day's many small files into a few large ones.

On a disk that can swap two folders, a reader sees the old files or the new. Elsewhere, as on S3, a file that is no
Parquet stands in the table meanwhile, so that an outside reader fails, and never gets a wrong answer. The new files
wait in a folder of their own until the old ones are gone, so that any writer can finish the work of one that died.
"""

import contextlib
import itertools
from collections.abc import Iterator

import pyarrow as pa

from . import files
from .files import DAY_S, File
from .location import Location
from .table import Table

#: A day is compacted once it has this many files, even if it is not over.
MOST_FILES = 1000
_FILE_ROWS, _FULL_BYTES = 400_000, 1 << 23  # a file this large is joined to no other
_WAITING = ".lzn-compacting"
_STOP_SIGN = "compaction-under-way.parquet"
_STOP_TEXT = b"lzn is compacting this table. Try again, or if lzn was stopped, open the store for writing.\n"


def _joined(table: Table, small: list[File]) -> Iterator[tuple[list[File], pa.Table]]:
    """Give sound files in groups, each with its rows."""
    group = list[File]()
    parts = list[pa.Table]()
    for file in small:
        if (part := table.read_if_sound(file)) is not None:
            group = [*group, file]
            parts = [*parts, part]
        if group and (sum(map(len, parts)) > _FILE_ROWS or file is small[-1]):
            metadata = dict(itertools.chain(*(part.schema.metadata.items() for part in parts)))
            rows = pa.concat_tables(parts).sort_by([("time", "ascending"), (table.key, "ascending")])
            yield group, rows.replace_schema_metadata(metadata)
            group = []
            parts = []


def small_files(table: Table, day_s: int) -> list[File]:
    return [file for file in table.files_of(day_s) if file.size_bytes < _FULL_BYTES]


def compact(table: Table, day_s: int) -> None:
    """Hold the store's lock for this, and on S3 its lease."""
    location = table.location
    folder = table.folder(day_s)
    small = small_files(table, day_s)
    swaps = location.can_swap()
    old = list[str]()
    with location.swapping(folder) if swaps else contextlib.nullcontext(f"{_WAITING}/{folder}") as target:
        for group, rows in _joined(table, small):
            if len(group) > 1:
                location.write(f"{target}/{files.new_name(rows)}", files.encode(rows))
                old += [file.path.rpartition("/")[2] for file in group]
        for name in old if swaps else ():
            location.delete(f"{target}/{name}")
    if old and not swaps:
        location.write(f"{_WAITING}/plan", "\n".join([folder, *old]).encode())
        finish_compaction(location)
    table.forget()


def is_compacting(location: Location) -> bool:
    return any(info.base_name == "plan" for info in location.entries(_WAITING))


def planned(location: Location) -> tuple[str, list[str], list[str]]:
    """Return the folder that is being compacted, and the names of the files that go from it and come into it."""
    folder, *old = location.read(f"{_WAITING}/plan").decode().split("\n")
    return folder, old, [info.base_name for info in location.entries(f"{_WAITING}/{folder}")]


def unfinished(table: Table, listed: list[File]) -> list[File]:
    """Correct a listing for a compaction that is under way, so that lzn's own readers need not wait for it."""
    if not is_compacting(table.location):
        return listed
    folder, old, new = planned(table.location)
    if not folder.startswith(f"{table.name}/"):
        return listed
    day_s = files.day_start_s(folder.partition("/")[2]) or 0
    hidden = {f"{folder}/{name}" for name in (*old, *new)}
    waiting = [File(f"{_WAITING}/{folder}/{name}", 0, 0, day_s, day_s + DAY_S) for name in new]
    return [*(file for file in listed if file.path not in hidden), *waiting]


def finish_compaction(location: Location) -> None:
    """Carry out the plan, if there is one. It may be begun any number of times."""
    if is_compacting(location):
        folder, old, new = planned(location)
        sign = f"{folder.partition('/')[0]}/day=1970-01-01/{_STOP_SIGN}"
        location.write(sign, _STOP_TEXT)
        if location.is_local or {info.base_name for info in location.entries(folder)} - {*old, *new}:
            for name in old:
                location.delete(f"{folder}/{name}")
        else:  # this takes one request for a thousand files, where the other takes three for each
            location.delete_folder(folder)
        for name in new:
            location.write(f"{folder}/{name}", location.read(f"{_WAITING}/{folder}/{name}"))
        location.delete(sign)
        location.delete(f"{_WAITING}/plan")
    if location.entries(_WAITING):
        location.delete_folder(_WAITING)
