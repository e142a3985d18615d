"""One self-contained HTML page about a store. It has no script, and everything from the data is escaped."""

from datetime import datetime
from pathlib import Path
from typing import Any, NamedTuple

import jinja2

from lzn.sinks.rows import printable

from .query import Database
from .summaries import SUMMARIES, TOTALS
from .tabulate import as_text

_BARS = 60
_MOST_GATEWAYS = 24
_MOST_ROWS = 1000
_TOTALS = """SELECT count(*) AS transmissions, (SELECT count(*) FROM receptions) AS receptions,
    (SELECT count(*) FROM (SELECT gateway FROM receptions UNION SELECT gateway FROM health)) AS gateways,
    (SELECT count(*) FROM gaps) AS gaps FROM frames"""
_GAIN_WORDS = {"faint": "under a chip's sensitivity", "recovered": "recovered from collisions", "combined": "combined"}
#: For people, in place of the columns' names. Columns that are not here are not shown.
_HEADINGS = {
    "gateway": "Gateway", "device": "Device", "transmitter": "Transmitter", "protocol": "Network", "address": "Address",
    "frequency_hz": "Frequency (Hz)", "bandwidth_hz": "Bandwidth (Hz)", "sf": "Spreading factor", "state": "State",
    "frames": "Frames", "receptions": "Receptions", "recovered": "Recovered", "percent": "Share (%)", "lost": "Lost",
    "median_snr_db": "Median SNR (dB)", "noise_dbfs": "Noise (dBFS)", "uptime_percent": "Uptime (%)", "gaps": "Gaps",
    "gaps_s": "In gaps (s)", "airtime_s": "Airtime (s)", "busy_percent": "Busy (%)", "overlapped": "Overlapped",
    "failed": "Failed", "is_relay": "Relay", "usual_s": "Usual pause (s)", "silent_s": "Silent for (s)",
    "fcnt": "First counter", "after": "After (UTC)", "before": "Before (UTC)", "known": "What the store has",
    "last": "Last frame (UTC)", "last_seen": "Last seen (UTC)",
}  # fmt: skip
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


class _Table(NamedTuple):
    headings: list[str]
    rows: list[list[Any]]
    n_left_out: int = 0


def _table(database: Database, sql: str) -> _Table:
    names, rows = database.ask(sql)
    shown = [index for index, name in enumerate(names) if name in _HEADINGS]
    head = [[row[index] for index in shown] for _, row in zip(range(_MOST_ROWS), rows, strict=False)]
    return _Table([_HEADINGS[names[index]] for index in shown], head, sum(1 for _ in rows))


def _text(value: Any) -> str:
    if isinstance(value, datetime):
        return f"{value:%Y-%m-%d %H:%M:%S}"
    if isinstance(value, bool):
        return "yes" * value
    return printable(as_text(value + 0.0 if isinstance(value, float) else value))  # the sum turns -0 into 0


def page(database: Database, title: str) -> str:
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent), autoescape=True, undefined=jinja2.StrictUndefined
    )
    environment.filters["text"] = _text
    (totals,) = database.rows(_TOTALS)
    (gains,) = database.rows(TOTALS)
    gateways = list(database.ask(_SNR, _MOST_GATEWAYS)[1])
    shared = {(a, b): count for a, b, count in database.ask(_OVERLAP)[1]}
    shown = [row[0] for row in gateways]
    overlap = [[a, *(f"{shared.get((a, b), 0) / shared.get((a, a), 1):.0%}" for b in shown)] for a in shown]
    tables = {name: SUMMARIES[name] for name in ("overdue", "gateway", "channel", "link")}
    tables["collisions"] = _COLLISIONS
    tables["device"] = f"FROM ({SUMMARIES['device']}) ORDER BY last_seen, device"
    tables["missing"] = f"FROM ({SUMMARIES['missing']}) ORDER BY after DESC"
    return environment.get_template("report.html").render(
        title=title,
        filters=database.filters.in_words(),
        gains=gains,
        gain_words=_GAIN_WORDS,
        totals=totals,
        bars=[_Bar(*row) for row in database.ask(_TRAFFIC)[1]],
        snr_quantiles={name: quantiles for name, quantiles, _ in gateways},
        overlap=_Table(["", *shown], overlap),
        tables={name: _table(database, sql) for name, sql in tables.items()},
        most_gateways=_MOST_GATEWAYS,
    )
