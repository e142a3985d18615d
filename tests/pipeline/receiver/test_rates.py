"""Frames of every level decode at every sample rate, from one sample a chip up."""

import numpy as np
import pytest

import lzn
from bench.scenarios import duration_s, lone, score
from lzn.pipeline.simulate.transmitter import air

RATIOS = [
    1,
    1.0001,
    1.001,
    1.004,
    1.01,
    1.024,
    1.05,
    1.1,
    1.2,
    1.28,
    4 / 3,
    1.4,
    1.5,
    1.6,
    1.75,
    1.9,
    1.999,
    2,
    2.048,
    3,
    8,
]
NO_NOISE_DB = 200


def samples(frames, rate_hz):
    return np.concatenate(list(air(frames, rate_hz, duration_s(frames), 0, 10 ** (-max(frames[0].snr_db, 0) / 10 - 1))))


@pytest.mark.parametrize(("sf", "ratio"), [*((7, ratio) for ratio in RATIOS), (5, 1), (9, 1.0001), (11, 1)])
def test_every_level_decodes(sf, ratio):
    for snr_db in (-8 - 2.7 * (sf - 7), 0, 10, 25, 40, 60, NO_NOISE_DB):
        frames, rate_hz = lone(sf, 3, sf=sf, cr=1, snr_db=snr_db), 125e3 * ratio
        result = score(frames, lzn.decode(samples(frames, rate_hz), rate_hz, sf=sf), rate_hz)
        assert result.share == 1 and not result.false, snr_db


@pytest.mark.parametrize("snr_db", [0, 25, 60])
def test_scan_finds_frames_at_one_sample_a_chip(cli, snr_db):
    samples(lone(1, 3, sf=9, snr_db=snr_db), 125e3).tofile("air.cf32")
    (found,) = cli("scan", "air.cf32", "--rate", "125k", "--json").rows
    assert (found["sf"], found["bandwidth_hz"], found["frames"]) == (9, 125e3, 3)
