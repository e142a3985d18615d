"""One self-contained HTML page about a store. It has no script, and everything from the data is escaped."""

import html
from collections.abc import Sequence
from typing import Any

import duckdb

from lzn.sinks.rows import printable

from .query import SUMMARIES, as_text, ask

_BARS = 60
_MOST_GATEWAYS, _MOST_ROWS = 24, 200
_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #1d2430; max-width: 62rem; margin: 2rem auto; padding: 0 1rem }
h2 { margin: 2rem 0 .3rem; font-size: 1.15rem } p { color: #556; margin: .2rem 0 .6rem }
.totals { display: flex; flex-wrap: wrap; gap: .8rem }
.totals div { background: #eef2f8; padding: .6rem 1rem; border-radius: 6px }
.totals b { display: block; font-size: 1.6rem } .wide { overflow-x: auto }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { padding: .25rem .7rem; text-align: right; border-bottom: 1px solid #dde; white-space: nowrap }
th:first-child, td:first-child { text-align: left }
svg { width: 100%; height: auto } svg text { font-size: 12px; fill: #556 }
"""
_TOTALS = """SELECT count(*) AS transmissions, (SELECT count(*) FROM receptions) AS receptions,
    (SELECT count(DISTINCT gateway) FROM receptions) AS gateways,
    count(*) FILTER (recovered) AS "recovered from collisions",
    count(*) FILTER (combined) AS "combined across gateways",
    (SELECT count(*) FROM gaps) AS gaps FROM frames"""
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


def _text(value: Any) -> str:
    return html.escape(printable(as_text(value)))


def _table(names: Sequence[str], rows: Any) -> str:
    body = "".join(
        "<tr>" + "".join(f"<td>{_text(value)}</td>" for value in row) + "</tr>"
        for _, row in zip(range(_MOST_ROWS), rows, strict=False)
    )
    head = "".join(f"<th>{_text(name)}</th>" for name in names)
    return f'<div class="wide"><table><tr>{head}</tr>{body}</table></div>' if body else "<p>None.</p>"


def _svg(height: int, label: str, shapes: list[str]) -> str:
    return f'<svg viewBox="0 0 960 {height}" role="img" aria-label="{label}">{"".join(shapes)}</svg>'


def _traffic(bars: list[list[Any]]) -> str:
    if not bars:
        return "<p>No frame has a time.</p>"
    most, shapes = max(bar[1] for bar in bars), []
    for index, count, recovered, *_ in bars:
        for value, colour in ((count, "#3b6fb6"), (recovered, "#e8a317")):
            height = 150 * value / most
            shapes.append(
                f'<rect x="{16 * index}" y="{170 - height:.1f}" width="14" height="{height:.1f}" fill="{colour}">'
                f"<title>{count} frames, {recovered} recovered</title></rect>"
            )
    shapes.append(f'<text y="12">tallest bar: {most}</text><text y="188">{bars[0][4]:%Y-%m-%d %H:%M:%S} UTC</text>')
    shapes.append(f'<text x="960" y="188" text-anchor="end">{bars[-1][5]:%Y-%m-%d %H:%M:%S} UTC</text>')
    return f"<p>Transmissions in each {bars[0][3]:.3g} s. Those recovered from collisions are amber.</p>" + _svg(
        195, "traffic", shapes
    )


def _snr(gateways: list[list[Any]]) -> str:
    if not gateways:
        return "<p>None.</p>"
    low = 5 * int(min(row[1][0] for row in gateways) // 5)
    high, bottom, shapes = 5 * int(max(row[1][-1] for row in gateways) // 5 + 1), 24 * len(gateways), []

    def x(snr_db: float) -> int:
        return round(220 + 710 * (snr_db - low) / (high - low))

    for tick in range(low, high + 1, 5 * ((high - low) // 80 + 1)):
        shapes.append(
            f'<path d="M{x(tick)} 0V{bottom}" stroke="#dde"/>'
            f'<text x="{x(tick)}" y="{bottom + 16}" text-anchor="middle">{tick} dB</text>'
        )
    for index, (name, quantiles, _) in enumerate(gateways):
        (a, b, c, d, e), y = map(x, quantiles), 24 * index + 12
        shapes.append(
            f'<text y="{y + 4}">{_text(name[:32])}</text><path d="M{a} {y}H{e}" stroke="#3b6fb6"/>'
            f'<rect x="{b}" y="{y - 7}" width="{max(d - b, 1)}" height="14" fill="#a9c2e6"/>'
            f'<path d="M{c} {y - 7}v14" stroke="#1d2430" stroke-width="2"/>'
        )
    return "<p>The median, the middle half, and 5% to 95%.</p>" + _svg(bottom + 24, "SNR by gateway", shapes)


def page(database: duckdb.DuckDBPyConnection, title: str) -> str:
    names, (totals,) = ask(database, _TOTALS)
    gateways = list(ask(database, _SNR)[1])[:_MOST_GATEWAYS]
    shared, shown = {(a, b): count for a, b, count in ask(database, _OVERLAP)[1]}, [row[0] for row in gateways]
    overlap = [[a, *(f"{shared.get((a, b), 0) / shared.get((a, a), 1):.0%}" for b in shown)] for a in shown]
    sections = {
        "Traffic": _traffic(list(ask(database, _TRAFFIC)[1])),
        "SNR per gateway": _snr(gateways) + _table(*ask(database, SUMMARIES["gateway"])),
        "Overlap between gateways": "<p>The share of a row's frames that a column's gateway heard too.</p>"
        + _table(["", *shown], overlap),
        "Collisions recovered": "<p>Decoded only after an overlapping frame was cancelled.</p>"
        + _table(*ask(database, _COLLISIONS)),
        "Devices": _table(*ask(database, f"SELECT * FROM ({SUMMARIES['device']}) ORDER BY frames DESC, device")),
    }
    figures = "".join(f"<div><b>{value:,}</b>{name}</div>" for name, value in zip(names, totals, strict=True))
    body = "".join(f"<h2>{heading}</h2>{content}" for heading, content in sections.items())
    return (
        '<!doctype html><html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width">'
        """<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">"""
        f"<title>lzn: {_text(title)}</title><style>{_STYLE}</style>"
        f'<h1>lzn: {_text(title)}</h1><div class="totals">{figures}</div>{body}'
        f"<p>Charts show the {_MOST_GATEWAYS} busiest gateways, and tables their first {_MOST_ROWS} rows.</p></html>\n"
    )
