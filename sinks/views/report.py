"""One self-contained HTML page about a store. It has no script, and everything from the data is escaped."""

import itertools
from collections.abc import Sequence
from datetime import datetime
from pathlib import Path
from typing import Any, NamedTuple

import jinja2

from lzn.sinks.gains import GAINS_SQL
from lzn.sinks.rows import printable

from .query import Database
from .summaries import SUMMARIES
from .tabulate import as_text

_BARS = 60
_MOST_GATEWAYS, _MOST_ROWS = 24, 200
_TOTALS = """SELECT count(*) AS transmissions, (SELECT count(*) FROM receptions) AS receptions,
    (SELECT count(*) FROM (SELECT gateway FROM receptions UNION SELECT gateway FROM health)) AS gateways,
    (SELECT count(*) FROM gaps) AS gaps FROM frames"""
_GAINS = f"""SELECT count(*) FILTER ({" OR ".join(GAINS_SQL.values())}),
    {", ".join(f"count(*) FILTER ({one})" for one in GAINS_SQL.values())} FROM frames WHERE crc != 'bad'"""
_TRAFFIC = f"""WITH ends AS (SELECT min(epoch(time)) AS first,
        greatest(max(epoch(time)) - first, 1) / {_BARS} AS step FROM frames)
    SELECT CAST(least(floor((epoch(time) - first) / step), {_BARS - 1}) AS INT) AS bar,
    count(*), count(*) FILTER (recovered),
    any_value(step), min(time), max(time) FROM frames, ends WHERE time IS NOT NULL GROUP BY bar ORDER BY bar"""
_SNR = """SELECT gateway, quantile_cont(snr_db, [0.05, 0.25, 0.5, 0.75, 0.95]), count(*) AS n
    FROM receptions GROUP BY gateway ORDER BY n DESC, gateway"""
_OVERLAP = """SELECT a, b, count(*)
    FROM (SELECT unnest(gateways) AS a, gateways FROM frames), unnest(gateways) AS other(b)
    GROUP BY ALL"""
_COLLISIONS = """SELECT sf, count(*) AS frames, count(*) FILTER (recovered) AS recovered,
    round(100 * avg(CAST(recovered AS INT)), 1) AS percent FROM frames GROUP BY sf ORDER BY sf"""


class _Bar(NamedTuple):
    place: int
    frames: int
    recovered: int
    width_s: float
    first: datetime
    last: datetime


def page(database: Database, title: str) -> str:
    def table(sql: str) -> tuple[Sequence[str], list[Any]]:
        names, rows = database.ask(sql)
        return names, list(itertools.islice(rows, _MOST_ROWS))

    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent), autoescape=True, undefined=jinja2.StrictUndefined
    )
    environment.filters["text"] = lambda value: printable(as_text(value))
    names, (totals,) = database.ask(_TOTALS)
    ((gained, *by_kind),) = database.ask(_GAINS)[1]
    gateways = list(database.ask(_SNR)[1])[:_MOST_GATEWAYS]
    shared, shown = {(a, b): count for a, b, count in database.ask(_OVERLAP)[1]}, [row[0] for row in gateways]
    overlap = [[a, *(f"{shared.get((a, b), 0) / shared.get((a, a), 1):.0%}" for b in shown)] for a in shown]
    return environment.get_template("report.html").render(
        title=title,
        gained=gained,
        transmissions=totals[0],
        gains=zip(GAINS_SQL, by_kind, strict=True),
        totals=zip(names, totals, strict=True),
        bars=[_Bar(*row) for row in database.ask(_TRAFFIC)[1]],
        snr_quantiles={name: quantiles for name, quantiles, _ in gateways},
        gateways=table(SUMMARIES["gateway"]),
        overlap=(["", *shown], overlap),
        collisions=table(_COLLISIONS),
        devices=table(f"SELECT * FROM ({SUMMARIES['device']}) ORDER BY frames DESC, device"),
        most_gateways=_MOST_GATEWAYS,
        most_rows=_MOST_ROWS,
    )
