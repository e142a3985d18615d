"""Who has been heard, when, from where, and how many of their frames were missed."""

from dataclasses import asdict, dataclass
from typing import Any

from lzn.pipeline.records import Reception

_KEPT = 1000
_LATE, _AHEAD = 8, 16384  # a counter that steps further back or ahead has been reset, as in `--summary device`


@dataclass(slots=True)
class _Device:
    name: str
    protocol: str | None
    frames: int = 0
    lost: int | None = None  # only a LoRaWAN counter tells
    fcnt: int | None = None
    last_seen_s: float | None = None
    snr_db: float = 0.0
    place: tuple[float, float] | None = None  # as it reports it

    def count(self, fcnt: int) -> None:
        step = 0 if self.fcnt is None else (fcnt - self.fcnt + 32768) % 65536 - 32768
        late = -_LATE <= step < 0 and fcnt > 0
        self.lost = max((self.lost or 0) + (step - 1 if 0 < step <= _AHEAD else -late), 0)
        self.fcnt = self.fcnt if late else fcnt


class Devices:
    """The least recently heard are forgotten first."""

    def __init__(self) -> None:
        self._known: dict[tuple[str | None, str], _Device] = {}

    def note(self, heard: Reception) -> None:
        """Once for each transmission."""
        if not heard.device or heard.mic_ok is False or (heard.message_type or "").endswith(("down", "accept")):
            return
        key = heard.protocol, heard.mesh_from or heard.device
        device = self._known[key] = self._known.pop(key, _Device(heard.device, heard.protocol))
        device.name, device.frames, device.snr_db = heard.device, device.frames + 1, heard.snr_db
        device.last_seen_s = heard.time.timestamp() if heard.time else None
        if heard.fcnt is not None:
            device.count(heard.fcnt)
        if heard.content and "latitude" in heard.content:
            device.place = heard.content["latitude"], heard.content["longitude"]
        if len(self._known) > _KEPT:
            del self._known[next(iter(self._known))]

    def rows(self) -> list[dict[str, Any]]:
        return [asdict(device) for device in reversed(self._known.values())]
