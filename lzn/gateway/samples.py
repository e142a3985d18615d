"""Turn a gateway's chunks into the messages that carry its samples."""

from lzn.ingest.channels import THIN_OVERSAMPLING, Cutter, distinct_channels
from lzn.ingest.sample_formats import CF32, CS8, CS16, CU8, Format
from lzn.ingest.zeromq.wire_format import Packer
from lzn.pipeline.records import Chunk

from .setup import Setup


class PlainSamples:
    """It sends the whole stream, or the channels that the gateway's own flags name, in a plain format."""

    def __init__(self, name: str, setup: Setup, bits: Format | None) -> None:
        native = setup.native
        cuts = setup.has_own_channels and setup.plan.channels[0].sdr_ppm is not None
        as_it_is = not cuts and native in (CF32, CS16, CS8, CU8) and (bits or native).bits == native.bits
        self.format = native if as_it_is else bits or (CS16 if native.bits <= 16 or cuts else CF32)
        self.packer = Packer(name, self.format, not as_it_is)
        self._cutter = Cutter(setup.plan) if cuts else None

    def cut(self, chunk: Chunk) -> list[Chunk]:
        return self._cutter(chunk) if self._cutter else [chunk]


class PackedSamples:
    """It sends the planned channels, packed. The whole stream goes if that is less, or if `--ppm auto` needs it."""

    def __init__(self, name: str, setup: Setup) -> None:
        self.packer = Packer(name, None, True)
        self._plan = setup.plan
        self._cutter = Cutter(setup.plan, THIN_OVERSAMPLING)
        self._cuts = dict[object, bool]()

    def cut(self, chunk: Chunk) -> list[Chunk]:
        if chunk.run not in self._cuts:
            channels = distinct_channels(self._plan, chunk.run)
            less = sum(THIN_OVERSAMPLING * one.bandwidth_hz for one in channels) < chunk.run.rate_hz
            self._cuts = {chunk.run: less and not chunk.run.bandwidth_hz and channels[0].sdr_ppm is not None}
        return self._cutter(chunk) if self._cuts[chunk.run] else [chunk]
