"""Work out what the journal's rows change in the tables.

The interval of the store around each new reception is merged and located afresh. The tables therefore depend only on
the set of receptions, whoever wrote them and in whatever order, and doing this twice does no harm. Frames that
cannot have changed are left out of that work.
"""

import bisect
import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import asdict, replace

import pyarrow as pa
import pyarrow.compute as pc

from lzn.pipeline.deduplicate.across_gateways import CLOCK_UNCERTAINTY_S, influence_s, merge
from lzn.pipeline.deduplicate.identity import is_same_reception, key, reception_id
from lzn.pipeline.locate.locator import EVIDENCE_S, FRAMES_JUDGED, Timed, locate, timed_receptions
from lzn.pipeline.records import Frame, Reception, Site

from .affected import is_affected
from .journal import SETTINGS
from .schema import MEASURED, SCHEMAS, Row, Rows, frame_row, reception_row
from .table import Edits, Table, during, seconds

#: Files of `receptions` note this setting of `serve`, so that a later `decode` merges their frames in the same way.
UNCERTAINTY_KEY = b"lzn.clock_uncertainty_s"
_INTERVAL_S = 3600.0  # that is merged at a time, which bounds the memory
_BATCH_ROWS = 2000
_SAME_FRAME_SYMBOLS = 2.0

Tables = Mapping[str, Table]


def stored_sites(tables: Tables) -> dict[str, Site]:
    return {row["gateway"]: _site(row) for row in tables["sites"].between(0, 1).to_pylist()}


def _site(row: Row) -> Site:
    return Site(*(row[name] for name in Site._fields))


def _seconds(heard: Reception) -> float:
    return heard.time.timestamp() if heard.time else 0.0


def _intervals(times_s: list[float], margin_s: float) -> Iterator[tuple[float, float]]:
    """Cover these times, which are in order, and a margin around each."""
    first_s = stop_s = -math.inf
    for time_s in [*times_s, math.inf]:
        if time_s - margin_s > stop_s or time_s == math.inf:
            if stop_s > first_s:
                yield first_s, stop_s
            first_s = time_s - margin_s
        elif stop_s > first_s + _INTERVAL_S:
            yield first_s, stop_s
            first_s = stop_s
        stop_s = time_s + margin_s


class _Interval:
    """This holds the frames from `first_s` to `stop_s`, as they are stored and as they should be."""

    def __init__(self, tables: Tables, first_s: float, stop_s: float, margin_s: float) -> None:
        self._tables = tables
        self._first_s = first_s
        self._stop_s = stop_s
        self._margin_s = margin_s

    def _failures(self, edits: Edits) -> pa.Table:
        """Return the interval's timed failures, both the new ones and the stored."""
        pending = [row for row in edits.written.values() if self._first_s <= seconds(row) < self._stop_s]
        stored = self._tables["failures"].between(self._first_s, self._stop_s)
        return pa.concat_tables([pa.Table.from_pylist(pending, stored.schema), stored]).filter(
            pc.field("time").is_valid()
        )

    def _affected(
        self, new: list[Reception], failures: pa.Table, locating: list[str], uncertainty_s: float
    ) -> tuple[Iterator[Row], list[Row]]:
        """Return the receptions to merge again, in and around the interval, and its frames but for those left alone.

        The receptions come a few at a time, since rows take much memory.
        """
        around_s = self._first_s - self._margin_s, self._stop_s + self._margin_s
        stored = self._tables["receptions"].between(*around_s).select([*MEASURED, "frame_id", "reception_id"])
        listed = self._tables["frames"].between(*around_s).select(["frame_id", "time"])
        needed = is_affected(stored, listed["frame_id"].combine_chunks(), new, failures, locating, uncertainty_s)
        left_alone = pc.field("frame_id").isin(stored["frame_id"].filter(~needed).combine_chunks())
        rows = (row for batch in stored.filter(needed).to_batches(_BATCH_ROWS) for row in batch.to_pylist())
        return rows, listed.filter(during(self._first_s, self._stop_s) & ~left_alone).to_pylist()

    def _holds(self, heard: Reception) -> bool:
        return self._first_s <= _seconds(heard) < self._stop_s

    def edit(
        self, new: list[Reception], uncertainty_s: float, sites: Mapping[str, Site], edits: dict[str, Edits]
    ) -> None:
        members: dict[str, list[Reception]] = defaultdict(list)
        frame_ids, reception_ids = dict[int, str](), dict[int, str]()  # as stored, by each reception's identity
        failures = self._failures(edits["failures"])
        timed = [name for name, site in sites.items() if site.timed]
        locating = timed if len(timed) >= 3 else []
        rows, listed = self._affected(new, failures, locating, uncertainty_s)
        for row in rows:
            frame_id, own_id = row.pop("frame_id"), row.pop("reception_id")
            members[frame_id].append(heard := Reception(**row))
            frame_ids[id(heard)], reception_ids[id(heard)] = frame_id, own_id
        stored = [heard for own in members.values() for heard in own]
        frames = [_as_migrated(frame, frame_ids, members) for frame in merge([*stored, *new], uncertainty_s)]
        counts = Counter(row["frame_id"] for row in listed)
        is_new = set(map(id, new))
        changed = {
            frame.frame_id
            for frame in frames
            if is_new.intersection(map(id, frame.receptions))
            or len(members.get(frame.frame_id, ())) != len(frame.receptions)
            or any(frame_ids[id(heard)] != frame.frame_id for heard in frame.receptions)
            or (self._holds(frame.best) and counts[frame.frame_id] != 1)
        }
        own = [frame for frame in frames if self._holds(frame.best)]
        merged = {id(heard) for frame in frames for heard in frame.receptions}
        for outdone in (heard for heard in stored if id(heard) not in merged):  # by another decode of its samples
            for frame in (frame for frame in own if key(frame.receptions[0]) == key(outdone)):
                if any(is_same_reception(outdone, heard) for heard in frame.receptions):
                    edits["receptions"].deleted[reception_ids[id(outdone)]] = _seconds(outdone)
                    changed.add(frame.frame_id)
        for frame in (frame for frame in own if frame.frame_id in changed):
            edits["frames"].written[frame.frame_id] = frame_row(frame)
            for heard in frame.receptions:
                own_id = reception_ids.get(id(heard)) or reception_id(heard)
                edits["receptions"].written[own_id] = reception_row(heard, own_id, frame.frame_id)
        kept = {frame.frame_id for frame in own}
        gone = {row["frame_id"]: seconds(row) for row in listed if row["frame_id"] not in kept}
        edits["frames"].deleted |= gone
        if locating:
            edits["positions"].deleted |= gone
            self._locate(frames, changed, sites, edits["positions"])
        self._drop_failures(frames, failures, edits["failures"])

    def _locate(self, frames: list[Frame], changed: set[str], sites: Mapping[str, Site], edits: Edits) -> None:
        """A frame is located again if it has changed, or if one has whose misfit bears on its radius."""
        evidence = list[Timed]()
        times_s = list[float]()
        stale_until = 0
        for frame in frames:
            timed = timed_receptions(frame, sites)
            at_s = frame.best.sync_s
            if self._holds(frame.best) and (frame.frame_id in changed or len(evidence) < stale_until):
                first = max(bisect.bisect(times_s, at_s - EVIDENCE_S), len(evidence) - FRAMES_JUDGED)
                edits.deleted[frame.frame_id] = _seconds(frame.best)
                if position := locate(frame, timed, evidence[first:]):
                    edits.written[frame.frame_id] = asdict(position)
            if len(timed) > 3:
                evidence.append(timed)
                times_s.append(at_s)
            if frame.frame_id in changed and len(timed) >= 3:
                stale_until = len(evidence) + FRAMES_JUDGED

    def _drop_failures(self, frames: list[Frame], failures: pa.Table, edits: Edits) -> None:
        """Delete the failures that these frames replace.

        A frame that failed at a gateway may be decoded there later, with help or with other settings.
        """
        decoded = defaultdict(list)
        for heard in (heard for frame in frames if failures for heard in frame.receptions if heard.crc != "bad"):
            decoded[heard.gateway, heard.offset_hz, heard.bandwidth_hz, heard.sf, heard.receiver].append(heard.sync_s)
        for row in failures.to_pylist():
            symbol_s = (1 << row["sf"]) / row["bandwidth_hz"]
            at_s = seconds(row) + (row["preamble_symbols"] + 2) * symbol_s
            alike = decoded[tuple(row[name] for name in ("gateway", "offset_hz", "bandwidth_hz", "sf", "receiver"))]
            if any(abs(other_s - at_s) < _SAME_FRAME_SYMBOLS * symbol_s for other_s in alike):
                edits.written.pop(row["failure_id"], None)
                edits.deleted[row["failure_id"]] = seconds(row)


def _as_migrated(frame: Frame, frame_ids: Mapping[int, str], members: Mapping[str, list[Reception]]) -> Frame:
    """A frame that was stored in format 1 keeps its id for as long as its receptions stay together."""
    old = [heard for heard in frame.receptions if heard.receiver is None and id(heard) in frame_ids]
    names = {frame_ids[id(heard)] for heard in old}
    whole = len(names) == 1 and sum(heard.receiver is None for heard in members[min(names)]) == len(old)
    return replace(frame, frame_id=min(names)) if whole else frame


def uncertainty_of(tables: Tables, rows: Rows) -> float:
    """The clocks' uncertainty is the writer's own, or else the largest that nearby receptions were stored with."""
    if rows[SETTINGS]:
        return float(rows[SETTINGS][-1]["uncertainty_s"])
    margin_s = influence_s(CLOCK_UNCERTAINTY_S)
    times_s = sorted(map(seconds, rows["receptions"]))
    parts = (part for span in _intervals(times_s, margin_s) for part in tables["receptions"].parts(*span))
    noted = (part.schema.metadata.get(UNCERTAINTY_KEY) for part in parts)
    return max(map(float, filter(None, noted)), default=CLOCK_UNCERTAINTY_S)


def plan_edits(tables: Tables, rows: Rows, uncertainty_s: float) -> dict[str, Edits]:
    """`rows` are the journal's. The tables come in the order in which they are to be written.

    Receptions come last, so that after a crash the difference to them still shows all that has to change.
    """
    edits = {name: Edits() for name in ("sites", "gaps", "health", "failures", "positions", "frames", "receptions")}
    for name in ("sites", "gaps", "health", "failures"):
        edits[name].written = {row[SCHEMAS[name].names[0]]: row for row in rows[name]}
    new = sorted((Reception(**row) for row in rows["receptions"]), key=_seconds)
    times_s = list(map(_seconds, new))
    margin_s = max(influence_s(uncertainty_s), EVIDENCE_S + 4 * uncertainty_s)
    sites = stored_sites(tables) | {row["gateway"]: _site(row) for row in rows["sites"]} if new else {}
    untimed = [heard for heard in new if heard.time is None]
    for frame in merge(untimed):  # nothing joins these, so the store need not be asked
        edits["frames"].written[frame.frame_id] = frame_row(frame)
        edits["receptions"].written[frame.frame_id] = reception_row(frame.best, frame.frame_id, frame.frame_id)
    failed_s = (seconds(row) for row in rows["failures"] if row["time"])
    for first_s, stop_s in _intervals(sorted([*times_s[len(untimed) :], *failed_s]), margin_s):
        near = new[bisect.bisect_left(times_s, first_s - margin_s) : bisect.bisect(times_s, stop_s + margin_s)]
        _Interval(tables, first_s, stop_s, margin_s).edit(near, uncertainty_s, sites, edits)
    return edits
