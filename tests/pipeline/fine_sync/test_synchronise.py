"""Fine sync against a twin that maximises the exact correlation in double precision."""

import math

import numpy as np
import pytest
import scipy.optimize

from lzn.pipeline.receiver.local import search
from lzn.pipeline.records import Channel, Excerpt, Hypothesis
from lzn.pipeline.schedule.methods import METHODS, make_scanner
from lzn.pipeline.simulate.transmitter import Transmission
from lzn.pipeline.symbols.workspace import make_workspace
from tests.helpers import channel_excerpt, noise


def correlation(samples, sf, anchor, cfo_bins):
    """With a textbook preamble of 8, the sync word 0x34 and two downchirps. The carrier's phase is 0 at the anchor."""
    m = 1 << sf
    n = np.arange(math.ceil(anchor - 20 * m), math.ceil(anchor + 4 * m))
    symbols = (n - anchor) / (2 * m)
    index = np.floor(symbols)
    start = np.select([index == -2, index == -1], [24, 32]) - m / 2
    swept = (start + (symbols - index) * m + m / 2) % m - m / 2
    turns = np.where(index < 0, 1, -1) * (swept**2 - start**2) / (2 * m) + cfo_bins * symbols
    return np.mean(samples[n] * np.exp(-2j * np.pi * turns))


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("name", ["best", "paper"])
@pytest.mark.parametrize("sf", [7, 9])
def test_the_estimate_is_where_the_correlation_peaks(sf, name, seed):
    random, channel = np.random.default_rng(seed), Channel(sfs=(sf,), preamble_symbols=8, receiver=name)
    frame = Transmission(
        b"sync", random.uniform(0.02, 0.03), sf, snr_db=24 - 3 * sf, cfo_hz=random.uniform(-28e3, 28e3),
        hardware=False, phase_turns=random.random(),
    )  # fmt: skip
    excerpt, synchronise = channel_excerpt([frame], seed), METHODS[name].still.synchronise
    hypotheses = search(make_scanner(channel, 0), excerpt.samples, True)
    estimates = [e for one in hypotheses for e in synchronise(excerpt, one, channel, make_workspace(sf)) or ()]
    sync = max(estimates, key=lambda one: (one.score, one.amplitude))
    truth = np.array([frame.sync_s * 250e3, frame.cfo_hz * frame.symbol_s])
    anchor, cfo_bins = truth + scipy.optimize.fmin(
        lambda off: -abs(correlation(excerpt.samples, sf, *(truth + off))), [0.01, 0.01], disp=False
    )
    peak = correlation(excerpt.samples, sf, anchor, cfo_bins)
    # Fine sync takes its fractions from 8 of the twin's 12 symbols, and `paper` has steps of a quarter sample.
    assert sync.anchor == pytest.approx(anchor, abs=0.1 if name == "best" else 0.25)
    assert sync.cfo_bins == pytest.approx(cfo_bins, abs=0.01)
    # `best` measures it before it knows the whole bins of the offset, which its filter then cuts off the chirp.
    passed = 1 - abs(cfo_bins) / (1 << sf) * (name == "best")
    assert sync.amplitude == pytest.approx(abs(peak) * passed, rel=0.08)
    if name == "best":
        assert abs(np.angle(peak * np.exp(-2j * np.pi * sync.turns))) < 0.2


def test_noise_is_not_synchronised():
    excerpt, workspace = Excerpt(noise(60_000), 0), make_workspace(7)
    hypotheses = [Hypothesis(7, False, boundary, 0.0, 5.0, 0) for boundary in np.linspace(5000, 55_000, 200)]
    assert not any(METHODS["best"].still.synchronise(excerpt, one, Channel(), workspace) for one in hypotheses)
