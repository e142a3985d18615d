"""The CRC passes some errors in a payload's last two bytes, so the likelihoods must rule those out."""

from dataclasses import replace

import numpy as np
import pytest

from lzn.pipeline.decode.evidence import Evidence
from lzn.pipeline.decode.soft_decision import SoftBlock
from lzn.pipeline.decode.validate import validate
from lzn.pipeline.lora.bit_chain import Layout, blocks, encode
from lzn.pipeline.records import Header

LAYOUT = Layout(10, Header(12, 4, True))
SENT, RIVAL = (bytes.fromhex(f"8c4998204221a816a08ecb{last}") for last in ("6d", "fd"))


def rows_for(payload):
    bins = (encode(payload, LAYOUT) + 1) % 1024
    return np.where(np.arange(1024) == bins[:, None], 1, 1e-10).astype(np.float32)


@pytest.mark.parametrize("has_the_other_peaks", [False, True])
def test_a_decision_that_is_sure_of_itself_is_refused_if_a_rival_that_the_crc_passes_fits_as_well(has_the_other_peaks):
    """Among many colliders, passing beliefs can settle on the wrong one of the two."""
    decisions = [
        SoftBlock(rows_for(RIVAL), 10, block, LAYOUT.n_nibbles - block.first_nibble).decide()
        for block in blocks(LAYOUT)
    ]
    decisions = [replace(one, error_probability=0.0, score=-20.0 * (one is decisions[-1])) for one in decisions]
    rows = np.maximum(rows_for(RIVAL), rows_for(SENT) * has_the_other_peaks)
    decoded = validate(Evidence(10, rows, np.full(len(rows), 12.0), np.ones(len(rows), int)), LAYOUT, decisions)
    assert (decoded.payload, decoded.crc, decoded.good) == (RIVAL, "ok", not has_the_other_peaks)
