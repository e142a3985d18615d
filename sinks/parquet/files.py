"""One Parquet file of a table: its name, which tells the times of its rows, and its checksums."""

import re
import secrets
import zlib
from datetime import UTC, datetime
from typing import NamedTuple

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.fs
import pyarrow.parquet as pq

from lzn.pipeline.records import InputError

from .location import Location
from .schema import FORMAT_KEY, FORMAT_VERSION

DAY_S = 86_400
#: A row may lie this far outside the times in its file's name, since a better reception can move a frame's time.
SLACK_S = 70
_NAME = re.compile(r"(\d{6})-(\d{6})-[0-9a-f]{12}\.parquet")
_FORMAT_1_NAME = re.compile(r"[\w.-]+-\d+-\d{5}\.parquet")
_GROUP_ROWS = 16_384
# Parquet's own checksums leave out the footer and the pages' headers. So before the footer stands a seal: a mark,
# the format's version, and the CRC of the file's end, which is the whole of a small file.
_MARK, _SEAL_BYTES, _SEALED_BYTES = b"LZN", 8, 1 << 18
_ENCODED_AS_IS = ("reception_id", "frame_id", "failure_id", "health_id", "payload", "time", "sync_time_ns")


class DamagedFileError(InputError):
    def __init__(self, location: Location, path: str) -> None:
        super().__init__(f"{location.address}/{path} is damaged: restore it from a backup, or move it out of the store")


class File(NamedTuple):
    """Times are in seconds since 1970. A file whose name does not tell them may hold any of its day's."""

    path: str
    size_bytes: int
    written_s: float
    first_s: float
    stop_s: float

    @property
    def folder(self) -> str:
        return self.path.rpartition("/")[0]

    @property
    def last_named_s(self) -> float:
        """Return the end of the second in which its name puts its last row. It is 0 if the name tells no time."""
        match = _NAME.fullmatch(self.path.rpartition("/")[2])
        return self.first_s // DAY_S * DAY_S + _second_of_day(match[2]) + 1 if match and int(match[2]) else 0

    @property
    def has_our_name(self) -> bool:
        name = self.path.rpartition("/")[2]
        return bool(_NAME.fullmatch(name) or _FORMAT_1_NAME.fullmatch(name))


def _second_of_day(digits: str) -> int:
    return 3600 * int(digits[:2]) + 60 * int(digits[2:4]) + int(digits[4:])


def day_name(time_s: float) -> str:
    return f"day={datetime.fromtimestamp(time_s, UTC):%Y-%m-%d}"


def day_start_s(name: str) -> int | None:
    """Return the start of the day that a folder is named after, or None if it is named otherwise."""
    try:
        return int(datetime.strptime(name, "day=%Y-%m-%d").replace(tzinfo=UTC).timestamp())
    except ValueError:
        return None


def describe(folder: str, day_s: int, name: str, size_bytes: int, written_s: float) -> File:
    first_s, stop_s = 0, DAY_S
    if match := _NAME.fullmatch(name):
        first_s, last_s = map(_second_of_day, match.groups())
        first_s, stop_s = max(first_s - SLACK_S, 0), min(last_s + 1 + SLACK_S, DAY_S)
    return File(f"{folder}/{name}", size_bytes, written_s, day_s + first_s, day_s + stop_s)


def new_name(table: pa.Table) -> str:
    times = pc.min_max(table["time"]).as_py().values()
    return "-".join([*(f"{time:%H%M%S}" if time else "000000" for time in times), secrets.token_hex(6)]) + ".parquet"


def _footer_at(end: bytes) -> int:
    return len(end) - 8 - int.from_bytes(end[-8:-4], "little")


def _checksum(end: bytes) -> bytes:
    """Return the checksum of a file's end. It covers the last bytes of a sealed file, but for the four that hold it."""
    at = _footer_at(end)
    return zlib.crc32(end[at:], zlib.crc32(end[: at - 4])).to_bytes(4)


def encode(table: pa.Table) -> bytes:
    sink = pa.BufferOutputStream()
    names = table.column_names
    with pq.ParquetWriter(
        sink, table.schema, compression="zstd", write_page_checksum=True, store_schema=False,
        use_dictionary=[name for name in names if name not in _ENCODED_AS_IS],
    ) as writer:  # fmt: skip
        writer.add_key_value_metadata(table.schema.metadata)
        if len(table):
            writer.write_table(table, _GROUP_ROWS)
    content = sink.getvalue().to_pybytes()
    rows = content[: _footer_at(content)] + _MARK + bytes([FORMAT_VERSION])
    footer = content[_footer_at(content) :]
    return rows + _checksum((rows + bytes(4) + footer)[-_SEALED_BYTES:]) + footer


def version(location: Location, path: str, source: pa.NativeFile) -> int | None:
    """Return a file's format, or None if lzn did not write it. It must be sound, and of no later format."""
    source.seek(max(source.size() - _SEALED_BYTES, 0))
    end = source.read()
    seal = end[_footer_at(end) - _SEAL_BYTES : _footer_at(end)] if _footer_at(end) >= _SEAL_BYTES else b""
    try:
        if not seal.startswith(_MARK):
            found = (pq.read_metadata(source).metadata or {}).get(FORMAT_KEY)
        elif seal[4:] == _checksum(end):
            found = seal[3]
        else:
            raise ValueError
        number = found and int(found)
    except (ValueError, OSError, pa.ArrowException):
        raise DamagedFileError(location, path) from None
    if number and number > FORMAT_VERSION:
        raise InputError(f"{location.address}/{path} has format version {number}, not {FORMAT_VERSION}: upgrade lzn")
    return number


def read(location: Location, path: str, source: pa.NativeFile, during_s: tuple[float, float] | None = None) -> pa.Table:
    """Read a file as it is, or only its row groups that may have rows in that time. The checksums are verified."""
    if version(location, path, source) is None:
        raise DamagedFileError(location, path)
    try:
        file = pq.ParquetFile(source, page_checksum_verification=True)
        groups = list(range(file.num_row_groups))
        column = file.schema.names.index("time")
        for group in list(groups) if during_s else ():
            times = file.metadata.row_group(group).column(column).statistics
            timed = times is not None and times.has_min_max and not times.null_count
            if timed and during_s and (times.max_raw / 1e6 < during_s[0] or times.min_raw / 1e6 >= during_s[1]):
                groups.remove(group)
        table = file.read_row_groups(groups, use_threads=False)
        return table.replace_schema_metadata(file.metadata.metadata)
    except (ValueError, OSError, pa.ArrowException):
        raise DamagedFileError(location, path) from None
