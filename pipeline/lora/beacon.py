"""LoRaWAN's Class B beacon: a frame with no header and no LoRa CRC, in two parts that each have their own."""

import binascii

from lzn.pipeline.records import Header

_LENGTHS = {8: 19, 9: 17, 10: 19, 12: 23}  # by spreading factor


def beacon_header(sf: int) -> Header:
    return Header(_LENGTHS[sf], 1, False)


def beacon_parts(payload: bytes, sf: int) -> tuple[bytes, bytes] | None:
    """Return a beacon's four bytes of GPS time, and what its gateway says of itself.

    Return None unless both CRCs hold.
    """
    parts = payload[: sf - 1], payload[sf - 1 :]
    sound = all(binascii.crc_hqx(part[:-2], 0) == int.from_bytes(part[-2:], "little") for part in parts)
    return (parts[0][-6:-2], parts[1][:7]) if len(payload) == _LENGTHS.get(sf) and sound else None
