"""Fine sync from powers alone, against what was sent."""

import numpy as np
import pytest

from lzn.pipeline.fine_sync.noncoherent import synchronise
from lzn.pipeline.records import Channel, Excerpt, Hypothesis
from lzn.pipeline.simulate.path import RadioPath
from lzn.pipeline.simulate.transmitter import Transmission
from lzn.pipeline.symbols.workspace import make_workspace
from tests.helpers import channel_excerpt, noise, strongest_hypothesis


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("sf", "fields"),
    [
        (7, {"path": RadioPath(doppler_hz=100)}),
        (9, {"path": RadioPath(linewidth_hz=20)}),
        (12, {"drift_hz_per_s": 600}),
        (12, {"clock_ppm": -100}),
    ],
)
def test_time_and_offset_are_found(sf, fields, seed):
    random, channel = np.random.default_rng(seed), Channel(sfs=(sf,))
    frame = Transmission(
        b"sync", random.uniform(0.1, 0.2), sf, snr_db=36 - 3 * sf, cfo_hz=random.uniform(-25e3, 25e3), **fields
    )
    excerpt = channel_excerpt([frame], seed)
    estimates = synchronise(excerpt, strongest_hypothesis(excerpt, channel), channel, make_workspace(sf))
    errors = [
        (one.anchor / 2 - frame.sync_s * 125e3, one.cfo_bins - frame.cfo_hz * frame.symbol_s) for one in estimates[:2]
    ]
    assert np.abs(errors).max(axis=1).min() < 0.25  # chips and bins


def test_noise_is_not_synchronised():
    excerpt, workspace = Excerpt(noise(200_000), 0), make_workspace(7)
    hypotheses = [Hypothesis(7, False, boundary, 0.0, 7.0, 0) for boundary in np.linspace(5000, 190_000, 500)]
    assert not any(synchronise(excerpt, one, Channel(), workspace) for one in hypotheses)
