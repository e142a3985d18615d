"""What lzn gained: the frames that a LoRa chip at any one gateway would have lost."""

from collections.abc import Sequence

from lzn.pipeline.records import Reception

_DB_PER_SF, _SF_AT_0_DB = -2.5, 4  # Semtech's demodulator limits: -7.5 dB at SF7, down to -20 dB at SF12
#: For a row of `frames`, by the name that people are shown.
GAINS_SQL = {
    "under a chip's sensitivity": f"snr_db < {_DB_PER_SF} * (sf - {_SF_AT_0_DB})",
    "recovered from collisions": "recovered",
    "combined": "combined",
}


def gains(receptions: Sequence[Reception]) -> list[str]:
    """Of one transmission, as GAINS_SQL has them."""
    each = [
        (one.snr_db < _DB_PER_SF * (one.sf - _SF_AT_0_DB), one.recovered, one.combined)
        for one in receptions
        if one.crc != "bad"
    ]
    return [name for name, at_each in zip(GAINS_SQL, zip(*each, strict=True), strict=False) if all(at_each)]
