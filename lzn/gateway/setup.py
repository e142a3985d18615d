"""Work out what a gateway does from the service's plan and its own flags, which outrank the plan."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from lzn.ingest.live.rtl_tcp import check_rtl_tcp
from lzn.ingest.recordings.open import open_recordings
from lzn.ingest.recordings.recording import Recording
from lzn.ingest.sample_formats import CS16, CU8, Format, get_format
from lzn.ingest.source import Source
from lzn.pipeline.records import ChannelPlan, InputError, Run, show_hz
from lzn.settings.radio import PLANNED, make_plan, make_source, stacked
from lzn.settings.setting import Settings

TUNABLE = ("rtl_tcp", "soapy")
_OF_THE_SOURCE = ("rate", "center", "gain", "antennas", "swap_iq")
_ANY_TUNING = {"rate": 1e6, "center": 868e6}


@dataclass(frozen=True, slots=True)
class Setup:
    source: Source
    plan: ChannelPlan
    layers: list[dict[str, Any]]  # of settings, from which the plan is made
    native: Format
    is_recording: bool
    is_exact: bool  # its times come with its samples, and are never corrected
    has_own_channels: bool
    problem: str | None = None  # why it is not what the service asked for


def _open(address: str, planned: Settings, own: Settings) -> tuple[Source, list[Recording]]:
    """A radio is tuned as the plan says. A file or a pipe takes from the plan only what it does not know itself."""
    source = make_source(address, {key: planned[key] for key in _OF_THE_SOURCE if key in planned} | own)
    if source.kind == "rtl_tcp":
        check_rtl_tcp(source)
    elif source.kind == "soapy" and not source.known_runs():
        raise InputError(f"{address} must be tuned: give --center and --rate")
    elif source.kind == "file":
        try:
            recordings = open_recordings(source := make_source(address, own))
        except InputError:
            if "rate" in own or "rate" not in planned:
                raise
            recordings = open_recordings(source := replace(source, rate_hz=planned["rate"]))
        if recordings[0].runs()[0].center_hz is None and "center" in planned:
            recordings = open_recordings(source := replace(source, center_hz=planned["center"]))
        return source, recordings
    return source, []


def _places(plan: ChannelPlan, run: Run) -> set[tuple[int, float]]:
    return {(round(one.offset_hz / 1e3), one.bandwidth_hz) for one in replace(plan, lenient=True).place(run)}


def _disagreement(planned: Settings, own: Settings, run: Run, plan: ChannelPlan) -> str | None:
    for key, actual in (("center", run.center_hz), ("rate", run.rate_hz)):
        if key not in own and actual and abs(planned.get(key, actual) - actual) > 1:
            return (
                f"its source cannot be tuned to the plan's {key} of {show_hz(planned[key])}, and has {show_hz(actual)}"
            )
    theirs = make_plan(planned)
    try:
        shared = theirs.at_centre or not _places(theirs, run).isdisjoint(_places(plan, run))
    except InputError:
        shared = False
    return (
        None if shared else "the plan matches none of its own channels, which it keeps: change its flags or the config"
    )


class Follower:
    """`own` are the gateway's flags, and `written` the same as they were typed. Mistakes are refused at once."""

    def __init__(self, address: str, own: Settings, written: dict[str, Any]) -> None:
        self.address = address
        self._own = own
        self._written = {key: value for key, value in written.items() if key in PLANNED}
        self.kind = make_source(address, own).kind
        plan = make_plan(own)
        source, recordings = _open(address, _ANY_TUNING, own)
        tuned = source.rate_hz != _ANY_TUNING["rate"] or "rate" in own
        if tuned and not plan.at_centre and (source.center_hz != _ANY_TUNING["center"] or "center" in own):
            for run in [run for one in recordings for run in one.runs()] or source.known_runs():
                plan.place(run)
        self.is_recording = bool(recordings) and address != "-" and not Path(address).is_fifo()

    def follow(self, layers: list[dict[str, Any]]) -> Setup:
        """Raise InputError if that cannot be done."""
        planned = stacked(layers)
        every = [*layers[-3:], self._written]
        radio = stacked(every)
        source, recordings = _open(self.address, planned, self._own)
        plan = make_plan(radio)
        runs = [run for one in recordings for run in one.runs()] or source.known_runs()
        for run in runs:
            plan.place(run)
        native = (
            CU8 if source.kind == "rtl_tcp" else get_format(source.format or "cf32") if source.kind == "zmq" else CS16
        )
        is_dated = source.start_ns is not None or any(one.captures[0].time_ns is not None for one in recordings)
        return Setup(
            source=source,
            plan=plan,
            layers=every,
            native=replace(recordings[0].format, antennas=1) if recordings else native,
            is_recording=self.is_recording,
            is_exact=is_dated or radio.get("clock", False),
            has_own_channels=not make_plan(self._own).at_centre,
            problem=_disagreement(planned, self._own, runs[0], plan) if runs else None,
        )
