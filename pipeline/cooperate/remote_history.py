"""A channel of a gateway that decodes for itself. Its samples stay there until they are asked for."""

import itertools
import math

from lzn.pipeline.records import Answer, Channel, Excerpt, Held, Request, Samples, Timebase, silence

from .history import History

_CELL_SAMPLES = 512
_CELLS_A_REQUEST = 32
_SAMPLE_BYTES = 0.8  # on the clock map, where there is little but noise
_PATIENCE_S = 8.0  # for an answer


class RemoteHistory(History):
    """Samples are asked for in cells of a fixed size. `requests` collects what is yet to be sent to the gateway."""

    def __init__(self, gateway: str, channel: Channel, ratio: float, timebase: Timebase) -> None:
        super().__init__(gateway, channel, ratio, timebase)
        self.requests: list[Request] = []
        self.uplink_bytes = self.spare_bytes = 0.0
        self._first = 0
        self._cells: dict[int, Samples] = {}
        self._due_s: dict[int, float] = {}  # by cell that was asked for; in the past if it was refused

    @property
    def first(self) -> int:
        return min(self._first, self.end)

    def hold(self, held: Held, now_s: float) -> None:
        self.grown_s = now_s if held.stop != self.end else self.grown_s
        self._first, self.end = max(self._first, held.first), held.stop
        self.uplink_bytes = held.uplink_bytes
        self.spare_bytes = held.spare_bytes

    def take(self, answer: Answer) -> None:
        """Keep copies. A view would hold on to all that came in one call with the answer, uncounted."""
        for cell in range(answer.first // _CELL_SAMPLES, -(-answer.stop // _CELL_SAMPLES)):
            if self._due_s.pop(cell, None) is not None and answer.samples is not None:
                self._cells[cell] = answer.samples[cell * _CELL_SAMPLES - answer.first :][:_CELL_SAMPLES].copy()
                self.size_bytes += self._cells[cell].nbytes
            elif cell not in self._cells:
                self._due_s[cell] = -math.inf

    def has(self, first: float, stop: float) -> bool:
        return not self._missing(first, stop)

    def can_get(self, first: float, stop: float, reserve: float, now_s: float) -> bool:
        """Tell whether these samples may still come, and leave that share of the gateway's uplink to spare."""
        missing = self._missing(first, stop)
        cost_bytes = self._cost_bytes(sum(cell not in self._due_s for cell in missing))
        affordable = not cost_bytes or self.spare_bytes - cost_bytes >= reserve * self.uplink_bytes
        return affordable and all(self._due_s.get(cell, math.inf) > now_s for cell in missing)

    def ask(self, first: float, stop: float, now_s: float) -> float:
        """Return the bytes that it will cost."""
        cells = [cell for cell in self._missing(first, stop) if cell not in self._due_s]
        self._due_s |= dict.fromkeys(cells, now_s + _PATIENCE_S)
        for _, group in itertools.groupby(
            enumerate(cells), lambda pair: (pair[1] - pair[0], pair[0] // _CELLS_A_REQUEST)
        ):
            run = [cell for _, cell in group]
            span = run[0] * _CELL_SAMPLES, (run[-1] + 1) * _CELL_SAMPLES
            self.requests.append(Request(self.gateway, self.timebase.run, self.channel, *span))
        return self._cost_bytes(len(cells))

    def forget(self, position: float) -> None:
        self._first = int(max(self._first, min(position, self.end)))
        lowest = self._first // _CELL_SAMPLES
        self._cells = {cell: samples for cell, samples in self._cells.items() if cell >= lowest}
        self._due_s = {cell: due_s for cell, due_s in self._due_s.items() if cell >= lowest}
        self.size_bytes = sum(samples.nbytes for samples in self._cells.values())
        self.hints = self.hints[self.hints[:, 2] > self.first]

    def shorten(self) -> None:
        self.forget((min(self._cells) + 1 + len(self._cells) // 16) * _CELL_SAMPLES)
        self._cells.pop(min(self._cells, default=0), None)

    def between(self, first: int, stop: int) -> Excerpt:
        samples = silence(stop - first, self.channel.antennas)
        for cell in self._cells.keys() & range(first // _CELL_SAMPLES, -(-stop // _CELL_SAMPLES)):
            start = cell * _CELL_SAMPLES
            part = self._cells[cell][max(first - start, 0) : stop - start]
            samples[max(start - first, 0) :][: len(part)] = part
        return Excerpt(samples, first)

    def _missing(self, first: float, stop: float) -> list[int]:
        """A cell at the very end is whole only once the stream has gone on, or has ended."""
        end = self.end if self.settled < math.inf else self.end + _CELL_SAMPLES - 1
        cells = range(
            int(max(first, self.first, 0) // _CELL_SAMPLES), min(math.ceil(stop / _CELL_SAMPLES), end // _CELL_SAMPLES)
        )
        return [cell for cell in cells if cell not in self._cells]

    def _cost_bytes(self, n_cells: int) -> float:
        return n_cells * _CELL_SAMPLES * self.channel.antennas * _SAMPLE_BYTES
