"""The CRC passes some errors in a payload's last two bytes, so the likelihoods must rule those out."""

from dataclasses import replace

import numpy as np
import pytest

from bench.paths import on_path
from bench.scenarios import lone, trial
from lzn.pipeline.decode.evidence import Evidence
from lzn.pipeline.decode.soft_decision import SoftBlock
from lzn.pipeline.decode.validate import validate
from lzn.pipeline.lora.bit_chain import Layout, blocks, encode
from lzn.pipeline.records import Channel, Header
from lzn.pipeline.simulate.path import Echo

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


def test_a_peak_that_fading_and_echoes_have_spread_is_no_rival_of_itself(monkeypatch):
    frames = on_path(lone(0, 50, sf=7, cr=1, snr_db=20), doppler_hz=100, echoes=(Echo(8e-6, -3.0),))
    result, _ = trial(frames, Channel(sfs=(7,)))
    monkeypatch.setattr("lzn.pipeline.decode.validate._PEAK_LOG_RATIO", np.inf)
    assert result.share == trial(frames, Channel(sfs=(7,)))[0].share > 0.5 and not result.false


@pytest.mark.parametrize("n_moved", [1, 2])
def test_the_code_may_overrule_only_one_strong_peak_near_the_end(n_moved):
    rows = rows_for(SENT)
    decisions = [SoftBlock(rows, 10, block, LAYOUT.n_nibbles - block.first_nibble).decide() for block in blocks(LAYOUT)]
    rows[-n_moved:] = np.roll(rows[-n_moved:], 5, axis=1)
    decoded = validate(Evidence(10, rows, np.full(len(rows), 30.0), np.ones(len(rows), int)), LAYOUT, decisions)
    assert (decoded.payload, decoded.good) == (SENT, n_moved == 1)
