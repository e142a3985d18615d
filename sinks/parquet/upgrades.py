"""Bring the rows of a file from an earlier format to today's.

To add a column, raise FORMAT_VERSION and add it to the schema. It is null in older rows, unless a step here fills it.
"""

import contextlib
from collections.abc import Callable

import pyarrow as pa
import pyarrow.compute as pc

from lzn.sinks.payloads.interpreter import READ_FROM, clear_fields

from . import files
from .files import DamagedFileError, File
from .location import Location
from .schema import ADDED_IN_2, FORMAT_KEY, FORMAT_VERSION

#: Tables that earlier formats had, and whose rows the steps have moved elsewhere.
RETIRED_TABLES = ("timings",)
_TIMINGS = pa.schema(
    {
        "reception_id": pa.string(),
        "frame_id": pa.string(),
        "time": pa.timestamp("us", "UTC"),
        "sync_time_ns": pa.int64(),
    }
)


def _timings(location: Location, file: File) -> pa.Table:
    folder = f"timings/{file.folder.rpartition('/')[2]}"
    parts = [_TIMINGS.empty_table()]
    for info in (info for info in location.entries(folder) if info.is_file and info.extension == "parquet"):
        with contextlib.suppress(DamagedFileError), location.open(path := f"{folder}/{info.base_name}") as source:
            parts.append(files.read(location, path, source).select(_TIMINGS.names).cast(_TIMINGS))
    return pa.concat_tables(parts)


def _from_1(location: Location, file: File, table: pa.Table) -> pa.Table:
    """Fold in the `timings` table, and read the clear headers. A frame has the time of its best reception."""
    if "payload" not in table.column_names:
        return table

    def keys(rows: pa.Table) -> pa.ChunkedArray:
        if "reception_id" in table.column_names:
            return rows["reception_id"]
        return pc.binary_join_element_wise(rows["frame_id"], rows["time"].cast(pa.int64()).cast(pa.string()), " ")

    timings = _timings(location, file)
    places = pc.index_in(keys(table), keys(timings).combine_chunks())
    table = table.append_column("sync_time_ns", timings["sync_time_ns"].take(places))
    headers = list(map(clear_fields, *(table[name].to_pylist() for name in READ_FROM)))
    for name in ("protocol", "address", "packet_id", "hops", "relay"):
        table = table.append_column(name, pa.array([header[name] for header in headers], ADDED_IN_2[name]))
    return table


#: By the version that each step starts from.
_STEPS: dict[int, Callable[[Location, File, pa.Table], pa.Table]] = {1: _from_1}


def upgraded(location: Location, file: File, table: pa.Table, schema: pa.Schema) -> pa.Table:
    """Return the rows of this file with today's columns. Its other metadata stays."""
    metadata = table.schema.metadata
    for version in range(int(metadata[FORMAT_KEY]), FORMAT_VERSION):
        table = _STEPS[version](location, file, table) if version in _STEPS else table
    present = set(table.column_names)
    columns = [
        table[one.name].cast(one.type) if one.name in present else pa.nulls(len(table), one.type) for one in schema
    ]
    return pa.Table.from_arrays(columns, schema=schema.with_metadata(metadata | schema.metadata))
