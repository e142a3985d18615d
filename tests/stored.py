"""Stores for tests, and other people's readers of them."""

import contextlib
import time

import duckdb
import pandas
import polars
import pyarrow.dataset

from lzn.sinks.parquet.location import Location
from lzn.sinks.parquet.schema import SCHEMAS
from lzn.sinks.parquet.store import Store
from lzn.sinks.parquet.table import Table

READERS = {
    "pyarrow": lambda folder: pyarrow.dataset.dataset(folder, partitioning="hive").to_table()["payload"].to_pylist(),
    "pandas": lambda folder: list(pandas.read_parquet(folder)["payload"]),
    "polars": lambda folder: list(polars.read_parquet(folder)["payload"]),
    "duckdb": lambda folder: [
        row[0] for row in duckdb.connect().sql(f"SELECT payload FROM '{folder}/*/*.parquet'").fetchall()
    ],
}


class Clock:
    """It stands still until a test moves it."""

    def __init__(self, now_s=None):
        self.now_s = now_s or time.time()

    def __call__(self):
        return self.now_s


def fill(address, receptions=(), **more):
    with contextlib.closing(Store(str(address), clock=Clock())) as store:
        store.write(receptions, **more)


def kill(store):
    """Leave it as its process's death would."""
    store._close_segment(0.0)
    for closed in store._closed:
        closed.segment.release()


def tables(address):
    """Return all the published rows, in the order of their keys."""
    found = (Table(Location(str(address)), name) for name in SCHEMAS)
    return {
        table.name: sorted(
            (row for file in table.files() for row in table.read(file).to_pylist()), key=lambda row: row[table.key]
        )
        for table in found
    }
