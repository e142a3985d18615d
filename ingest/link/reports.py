"""Turn receptions, failures, gaps and clues into the link's messages, and back."""

import math
from collections.abc import Iterable, Sequence

import numpy as np

from lzn.ingest.packing import unpack_samples
from lzn.pipeline.lora.priors import drift_priors
from lzn.pipeline.records import (
    DAMAGED,
    LATEST_NS,
    OVERSAMPLING,
    Answer,
    Batch,
    Channel,
    ChannelPlan,
    Clue,
    FailedFrame,
    Gap,
    Held,
    Hints,
    Hypothesis,
    InputError,
    Lead,
    Reception,
    Run,
    StreamUpdate,
    SyncEstimate,
    to_ns,
    to_time,
)

from . import messages as m

_SHARED = [name for name in m.Heard._fields if name != "time_ns"]
_REASONS = {*DAMAGED, "long interleaving", "sync word", "cut", "off frequency", "bandwidth"}
_CAUSES = {"lost", "shed", "restart", "overflow"}
#: A hint. `kind` is its spreading factor, plus 16 if it is inverted and 32 for half a bin.
_HINT = np.dtype([("channel", "<u2"), ("kind", "u1"), ("level", "<f2"), ("before_stop", "<f4")])
_KINDS = np.array([(kind & 15, kind >> 4 & 1, 0, (kind >> 5 & 1) / 2, 0) for kind in range(256)])  # as rows of hints
_MOST_HINTS = 20_000
_MOST_KEPT_S = 120.0
_IMPOSSIBLE = "a gateway reports what no receiver gives: check its version"


def to_heard(heard: Reception) -> m.Heard:
    return m.Heard(
        time_ns=to_ns(heard.time) if heard.time else None, **{name: getattr(heard, name) for name in _SHARED}
    )


def _shifted(time_ns: int, shift_ns: int) -> int:
    return min(max(time_ns + shift_ns, 0), LATEST_NS - 1)


def _from_heard(heard: m.Heard, gateway: str, shift_ns: int, decoded: bool) -> Reception:
    whole = heard.payload is not None and heard.length == len(heard.payload) and heard.airtime_s and heard.cr
    sound = heard.sample < heard.sync_sample and heard.receiver in ("best", "paper")
    if not sound or (decoded and not (whole and heard.crc in ("ok", "none", "bad"))):
        raise InputError(_IMPOSSIBLE)
    fields = {name: getattr(heard, name) for name in _SHARED}
    fields["sync_time_ns"] = None if heard.sync_time_ns is None else _shifted(heard.sync_time_ns, shift_ns)
    time = None if heard.time_ns is None else to_time(_shifted(heard.time_ns, shift_ns))
    return Reception(gateway=gateway, time=time, **fields)


def to_missed(gap: Gap) -> m.Missed:
    since_ns = to_ns(gap.time) if gap.time else 0
    return m.Missed(since_ns, since_ns + round(gap.duration_s * 1e9), gap.cause)


def to_report(batch: Batch) -> m.Report:
    """Return its receptions and failures."""
    failures = [m.Failed(to_heard(one.reception), one.reason, one.skipped) for one in batch.failures]
    return m.Report(list(map(to_heard, batch.receptions)), failures, [])


def from_report(report: m.Report, gateway: str, shift_ns: int, known_until_ns: int | None) -> Batch:
    """`known_until_ns` is how far the service had this gateway's signal when it called."""
    batch = Batch([_from_heard(one, gateway, shift_ns, decoded=True) for one in report.receptions])
    if not {one.reason for one in report.failures} <= _REASONS or not {one.cause for one in report.gaps} <= _CAUSES:
        raise InputError(_IMPOSSIBLE)
    for heard, reason, skipped in report.failures:
        batch.failures.append(
            FailedFrame(_from_heard(heard, gateway, shift_ns, decoded=False), reason, skipped=skipped)
        )
    for since_ns, until_ns, cause, starts in report.gaps:
        # What starts a stream counts from an earlier one's end, whose time is corrected already.
        since_ns = max(since_ns or 0, known_until_ns or 0) if starts else _shifted(since_ns or 0, shift_ns)
        duration_s = (_shifted(until_ns, shift_ns) - since_ns) / 1e9
        if since_ns and duration_s > 0.01 * starts:
            batch.gaps.append(Gap(gateway, to_time(since_ns), duration_s, cause))
    return batch


def to_preamble(lead: Lead, channel: int) -> m.Preamble:
    found = lead.hypothesis
    sync = lead.sync
    fitted = m.Synchronised(*(getattr(sync, name) for name in m.Synchronised._fields)) if sync else None
    return m.Preamble(channel, found.sf, found.inverted, found.boundary, found.cfo_bins, round(found.level, 2), fitted)


def pack_hints(by_channel: Iterable[tuple[int, np.ndarray]], kept: Sequence[m.Kept]) -> bytes:
    parts = []
    for channel, rows in by_channel:
        packed = np.zeros(len(rows), _HINT)
        packed["channel"], packed["kind"] = channel, rows[:, 0] + 16 * rows[:, 1] + 64 * rows[:, 3]
        packed["level"], packed["before_stop"] = np.minimum(rows[:, 4], 6e4), kept[channel].stop - rows[:, 2]
        parts.append(packed.tobytes())
    return b"".join(parts)[: _MOST_HINTS * _HINT.itemsize]


def _unpack_hints(body: memoryview, channels: Sequence[Channel | None], kept: Sequence[m.Kept]) -> list[Clue]:
    if len(body) % _HINT.itemsize or len(body) > _MOST_HINTS * _HINT.itemsize:
        raise InputError(_IMPOSSIBLE)
    if not len(body):
        return []
    packed = np.frombuffer(body, _HINT)
    found = list[Clue]()
    rows = _KINDS[packed["kind"]]
    rows[:, 2], rows[:, 4] = packed["before_stop"], packed["level"]
    is_finite = np.isfinite(rows[:, 2]) & np.isfinite(rows[:, 4])
    for index in set(packed["channel"].tolist()):
        if index < len(channels) and (channel := channels[index]):
            is_searched = sum(1 << sf for sf in channel.sfs) >> (packed["kind"] & 15).astype(int) & 1 > 0
            own = rows[is_finite & is_searched & (packed["channel"] == index)]
            own[:, 2] = kept[index].stop - own[:, 2]
            found.append(Hints(channel, own))
    return found


def channels_of(
    plan: ChannelPlan, stream: m.Stream, places: Sequence[tuple[float, float]]
) -> tuple[Run, list[Channel | None]]:
    """Return the run, and the plan's channel at each of these offsets and bandwidths."""
    run = Run(stream.rate_hz, stream.center_hz, stream.session, antennas=stream.antennas, real=stream.real)
    placed = {(one.offset_hz, one.bandwidth_hz): one for one in plan.cooperating().place(run) if one.cooperates}
    return run, [placed.get(place) for place in places]


def from_clues(
    clues: m.Clues, body: memoryview, gateway: str, run: Run, channels: Sequence[Channel | None]
) -> StreamUpdate:
    found: list[Clue] = []
    for channel, kept in zip(channels, clues.kept, strict=True):
        most = _MOST_KEPT_S * OVERSAMPLING * kept.bandwidth_hz
        if (
            not 0 <= kept.stop - kept.first <= most
            or abs(kept.ratio * run.rate_hz / kept.bandwidth_hz / OVERSAMPLING - 1) > 0.01
        ):
            raise InputError(_IMPOSSIBLE)
        if channel:
            found.append(
                Held(channel, kept.ratio, int(kept.first), int(kept.stop), clues.uplink_bytes, clues.spare_bytes)
            )
    for index, sf, inverted, boundary, cfo_bins, level, fitted in clues.leads:
        if index < len(channels) and (channel := channels[index]) and sf in channel.sfs:
            sync = fitted and SyncEstimate(sf=sf, inverted=inverted, **fitted._asdict())
            near = sync and abs(sync.anchor - boundary) < 64 * OVERSAMPLING << sf
            if sync is None or (near and sync.drift_prior < len(drift_priors(sf, channel.bandwidth_hz))):
                found.append(Lead(channel, Hypothesis(sf, inverted, boundary, cfo_bins, level, 0), sync))
    timestamps = [(position, _shifted(time_ns, clues.shift_ns)) for position, time_ns in clues.timestamps]
    decoded = [_from_heard(one, "", 0, decoded=True) for one in clues.decoded]
    settled = math.inf if clues.settled is None else clues.settled
    return StreamUpdate(
        gateway, run, timestamps, [*found, *_unpack_hints(body, channels, clues.kept)], decoded, settled
    )


def from_answer(excerpted: m.Excerpted, body: memoryview, channel: Channel) -> Answer:
    """The body is the step, as a float of four bytes, and then the packed samples."""
    first, stop = excerpted.first, excerpted.stop
    try:
        step = float(np.frombuffer(body[:4], "<f4")[0]) if len(body) else 0.0
        if not 0 <= step < 1e12:
            raise ValueError
        return Answer(
            channel, first, stop, unpack_samples(body[4:], step, stop - first, channel.antennas) if len(body) else None
        )
    except ValueError:
        raise InputError(_IMPOSSIBLE) from None
