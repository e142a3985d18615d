"""The header fields that LoRaWAN and Meshtastic send in the clear. Nothing is decrypted or authenticated."""

from typing import Any

from lzn.pipeline.records import Reception

from . import lorawan, meshtastic

_BY_SYNC_WORD = {protocol.SYNC_WORD: protocol.header_fields for protocol in (lorawan, meshtastic)}
FIELDS = ("message_type", "dev_addr", "fcnt", "fport", "dev_eui", "mesh_from", "mesh_to", "mesh_id")


def clear_header(heard: Reception) -> dict[str, Any]:
    """All of FIELDS; None where the frame has no such field. The sync word tells the protocol."""
    found, read = dict.fromkeys(FIELDS), _BY_SYNC_WORD.get(heard.sync_word)
    if not (read and heard.payload) or heard.crc == "bad" or heard.implicit:
        return found
    return found | read(heard.payload)
