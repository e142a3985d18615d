"""LoRaTap version 0 in a pcap stream, for Wireshark and tshark."""

import struct
from pathlib import Path
from typing import IO

from lzn.pipeline.records import InputError, Reception

from .output import Output

_LINKTYPE_LORATAP = 270
_FILE_HEADER = struct.pack("<IHHiIII", 0xA1B2C3D4, 2, 4, 0, 0, 65535, _LINKTYPE_LORATAP)
_LORATAP = struct.Struct(">BxHIBBBBBbB")
_RSSI_FLOOR_DBM = -139
_UNKNOWN = 255


def _rssi_codes(heard: Reception) -> tuple[int, int]:
    """Return the frame's own strength, and the channel's.

    LoRaTap's text has the first in quarter dB at a negative SNR, but Wireshark reads whole dB, so those are written.
    """
    if heard.rssi_dbm is None:
        return _UNKNOWN, _UNKNOWN
    above = heard.rssi_dbm - _RSSI_FLOOR_DBM
    own = above
    channel = above - min(heard.snr_db, 0)
    return min(max(round(own), 0), 254), min(max(round(channel), 0), 254)


class PcapWriter(Output):
    def __init__(self, file: IO[bytes], started: bool = False) -> None:
        self._file = file
        if not started:
            file.write(_FILE_HEADER)

    @classmethod
    def onto(cls, path: Path) -> "PcapWriter":
        """Add to a capture that lzn began, and refuse to overwrite anything else."""
        head = b""
        if path.is_file():
            with path.open("rb") as file:
                head = file.read(len(_FILE_HEADER))
        if head not in (b"", _FILE_HEADER):
            raise InputError(f"{path} exists and is no capture of lzn's: choose another name")
        return cls(path.open("ab", buffering=0), started=bool(head))

    def write(self, heard: Reception) -> None:
        own, channel = _rssi_codes(heard)
        frequency_hz = round(heard.frequency_hz or 0)
        packet = _LORATAP.pack(
            0, _LORATAP.size, frequency_hz if 0 < frequency_hz < 1 << 32 else 0,
            min(int(heard.bandwidth_hz // 125e3), 255), heard.sf, own, channel, _UNKNOWN,
            min(max(round(heard.snr_db * 4), -128), 127), heard.sync_word,
        ) + (heard.payload or b"")  # fmt: skip
        seconds, microseconds = (int(heard.time.timestamp()), heard.time.microsecond) if heard.time else (0, 0)
        self._file.write(struct.pack("<IIII", seconds % (1 << 32), microseconds, len(packet), len(packet)) + packet)

    def close(self) -> None:
        self._file.close()
