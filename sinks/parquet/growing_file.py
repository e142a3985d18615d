"""A Parquet file that can be replaced by a longer one while it is being read."""

import pyarrow as pa
import pyarrow.parquet as pq

_MAGIC_BYTES = 4
_PLAIN_SHARE = 0.9  # Arrow may put a little more between the rows and the footer


def _rows_extent(metadata: pq.FileMetaData) -> tuple[int, int]:
    if not metadata.num_row_groups:
        return _MAGIC_BYTES, _MAGIC_BYTES
    group = metadata.row_group(0)
    first, last = group.column(0), group.column(group.num_columns - 1)
    start, last_start = (column.dictionary_page_offset or column.data_page_offset for column in (first, last))
    return start, last_start + last.total_compressed_size


def plain(table: pa.Table, start: int = _MAGIC_BYTES) -> bytes:
    """A Parquet file whose rows begin at this offset."""
    sink = pa.BufferOutputStream()
    with pq.ParquetWriter(sink, table.schema, compression="zstd") as writer:
        sink.write(bytes(start - _MAGIC_BYTES))
        if len(table):
            writer.write_table(table, len(table))
    return sink.getvalue().to_pybytes()


def _split(content: bytes, start: int) -> tuple[bytes, bytes]:
    """The rows and the footer."""
    footer_at = len(content) - 4 - _MAGIC_BYTES - int.from_bytes(content[-8:-4], "little")
    return content[start:footer_at], content[footer_at:]


def replacing(old: bytes, table: pa.Table) -> bytes:
    """A file that a reader who has begun on `old` can finish on.

    Readers open a file more than once: for its size, its footer and its rows. So the old rows stay
    where they are, in one half, and the size stays too. When it must grow, all of `old` stays.
    """
    old_start, old_stop = _rows_extent(pq.read_metadata(pa.BufferReader(old)))
    free = (_MAGIC_BYTES, old_start) if old_start > _MAGIC_BYTES else (max(len(old) // 2, old_stop), len(old))
    start, size = free[0], len(old)
    rows, footer = _split(plain(table, start), start)
    if start + len(rows) > free[1] or max(start + len(rows), old_stop) + len(footer) > size:
        start = len(old)
        rows, footer = _split(plain(table, start), start)
        size = start + max(start, len(rows) + len(footer))
    new = bytearray(old.ljust(size, b"\0"))
    new[start : start + len(rows)], new[-len(footer) :] = rows, footer
    return bytes(new)


def is_padded(file: pq.ParquetFile, size_bytes: int) -> bool:
    """Whether it is longer than a plain file of the same rows."""
    start, stop = _rows_extent(file.metadata)
    return stop - start + file.metadata.serialized_size < _PLAIN_SHARE * size_bytes
