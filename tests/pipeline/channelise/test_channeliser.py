"""The channeliser against tones worked out in double precision."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from lzn.pipeline.channelise.channeliser import Channeliser
from lzn.pipeline.records import Channel
from tests.helpers import noise


def tone(times_s, frequency_hz):
    """It glides: one that kept step with the blocks would leak into the estimate of the DC spike."""
    return np.exp(2j * np.pi * (frequency_hz + 1e4 * times_s) * times_s).astype(np.complex64)


RATES_HZ = [250e3, 250_001, 500e3, 994_065, 1e6, 2.048e6, 2.4e6, 3_141_592.6, 8e6, 10e6]


@pytest.mark.parametrize("off_centre", [0, 0.02, 0.3])
@pytest.mark.parametrize("rate_hz", RATES_HZ)
def test_the_channeliser_passes_a_tone_with_its_time_and_phase(rate_hz, off_centre):
    offset_hz, start = off_centre * (rate_hz - 125e3), 123_457
    channeliser = Channeliser(rate_hz, [Channel(offset_hz)], start)
    (position,) = channeliser.positions
    (out,) = channeliser.push(tone((start + np.arange(round(rate_hz / 4))) / rate_hz, offset_hz + 41e3))
    expected = tone((position + np.arange(len(out))) / 250e3, 41e3)
    settled = math.ceil(start * channeliser.ratios[0]) - position + 200
    assert len(out) > 30_000 and np.abs(out - expected)[settled:].max() < 2e-3


@given(st.lists(st.integers(0, 20_000), max_size=6), st.sampled_from([(-2e5, 1e5), (0,), (1e5,)]))
def test_the_channeliser_takes_pieces_together_as_it_takes_them_whole(cuts, offsets_hz):
    samples, channels = noise(20_000), [Channel(offset_hz) for offset_hz in offsets_hz]
    whole = Channeliser(2e6, channels).flush(samples)
    together = Channeliser(2e6, channels).flush(*np.split(samples, sorted(cuts)))
    assert len(whole[0]) >= 2500 and all(map(np.array_equal, whole, together))


@pytest.mark.parametrize("offset_hz", [0, 30e3])
@pytest.mark.parametrize("rate_hz", [500e3, 1e6, 2.4e6, 4e6])
def test_the_channeliser_rejects_a_neighbour_by_75_db(rate_hz, offset_hz):
    for apart_hz in np.linspace(137.5e3, rate_hz - 142e3, 60):
        samples = tone(np.arange(100_000) / rate_hz, offset_hz + apart_hz)
        assert np.abs(Channeliser(rate_hz, [Channel(offset_hz)]).push(samples)[0][200:]).max() < 10 ** (-75 / 20)


@pytest.mark.parametrize("rate_hz", [250e3, 1e6, 2.048e6])
def test_the_channeliser_takes_out_a_dc_spike_and_reads_bad_samples_as_zero(rate_hz):
    clean = noise(round(rate_hz))
    spiked = clean + np.complex64(8 - 5j)
    (expected,), (out,) = (Channeliser(rate_hz, [Channel()]).push(samples) for samples in (clean, spiked))
    assert np.abs(out - expected)[50_000:].max() < 0.05
    clean[::1000], spiked[:] = 0, clean
    spiked[::1000] = np.resize([np.nan, -np.inf, 1e30], len(spiked[::1000]))
    assert np.array_equal(*(Channeliser(rate_hz, [Channel()]).push(samples)[0] for samples in (clean, spiked)))
