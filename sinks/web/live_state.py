"""What the page shows of this moment: the waterfalls, and how each gateway is doing. The rest comes from the store."""

import base64
import math
import secrets
import threading
import time
from collections import defaultdict, deque
from collections.abc import Iterable
from typing import Any

from lzn.pipeline.records import Reception

from .asker import Asker
from .waterfall import BINS, WaterfallRow

_WATERFALL_BYTES, _WATERFALLS_SENT = 1000 * BINS, 4  # of one stream: 10 s; of as many gateways
_WATCHED_S = 10.0  # after a browser last asked
_MOST_STREAMS, _MOST_BOXES = 64, 5000  # of one gateway; of all together


class LiveState:
    """Any thread may use it. It is bounded, and keeps nothing for any one browser, so none can hold it up.

    Each strip and each box has a version, by which a browser asks for what it lacks.
    """

    def __init__(self) -> None:
        self.asker = Asker()
        #: It is "starting", "live", "decoding" a recording, "ended", or only showing a "store".
        self.phase = "starting"
        self._lock = threading.Lock()
        self._run = secrets.token_hex(4)
        self._version = 0
        self._asked_s = -math.inf
        self._gateways: dict[str, dict[str, Any]] = {}
        self._waterfall_rows: dict[str, dict[float, deque[tuple[int, WaterfallRow]]]] = defaultdict(dict)
        self._boxes: deque[tuple[int, Reception]] = deque(maxlen=_MOST_BOXES)

    @property
    def is_watched(self) -> bool:
        return time.monotonic() < self._asked_s + _WATCHED_S

    def box(self, receptions: Iterable[Reception]) -> None:
        """Have a box drawn around each."""
        with self._lock:
            for heard in receptions:
                self._version += 1
                self._boxes.append((self._version, heard))

    def note(self, gateway: str, state: str, for_s: float = 0.0, lag_s: float | None = None) -> None:
        """Take a gateway's state. If that is new, it began `for_s` ago."""
        with self._lock:
            known = self._gateways.get(gateway)
            since_s = known["since"] if known and known["state"] == state else time.time() - for_s
            self._gateways[gateway] = {"gateway": gateway, "state": state, "since": since_s, "lag_s": lag_s}

    def keep_only(self, gateways: Iterable[str]) -> None:
        with self._lock:
            for name in self._gateways.keys() - set(gateways):
                del self._gateways[name]
                self._waterfall_rows.pop(name, None)

    def draw(self, gateway: str, waterfall_row: WaterfallRow | None) -> None:
        with self._lock:
            if waterfall_row is None:
                return
            self._version, streams = self._version + 1, self._waterfall_rows[gateway]
            kept = streams[waterfall_row.low_hz] = streams.pop(waterfall_row.low_hz, deque())
            kept.append((self._version, waterfall_row))
            while len(kept) > 1 and sum(len(one.levels) for _, one in kept) > _WATERFALL_BYTES:
                kept.popleft()
            if len(streams) > _MOST_STREAMS:
                del streams[next(iter(streams))]

    def state(self, run: str, after: int, gateway: str, draws: bool = True) -> dict[str, Any]:
        """Return the gateways' states, and what is new since that version of that run. `gateway` picks a waterfall."""
        with self._lock:
            after = after * (run == self._run)
            self._asked_s = time.monotonic() if draws else self._asked_s
            drawn = [name for name in sorted(self._waterfall_rows) if draws and gateway in ("", name)][
                :_WATERFALLS_SENT
            ]
            waterfall_rows = {
                name: [s for kept in self._waterfall_rows[name].values() for v, s in kept if v > after]
                for name in drawn
            }
            boxes = [heard for version, heard in self._boxes if version > after and heard.gateway in waterfall_rows]
            state = {"run": self._run, "version": self._version, "gateways": list(self._gateways.values())}
        waterfalls = [
            {
                "gateway": name,
                "rows": [one._asdict() | {"levels": base64.b64encode(one.levels).decode()} for one in own],
                "boxes": [_box(heard) for heard in boxes if heard.gateway == name],
            }
            for name, own in waterfall_rows.items()
        ]
        return state | {"phase": self.phase, "waterfalls": waterfalls}


def _box(heard: Reception) -> dict[str, Any]:
    middle_hz = heard.offset_hz + heard.cfo_hz
    half_hz = heard.bandwidth_hz / 2
    sides = {"low_hz": middle_hz - half_hz, "high_hz": middle_hz + half_hz}
    return {"first_s": heard.stream_s, "duration_s": heard.airtime_s or 0, "is_bad": heard.crc == "bad"} | sides
