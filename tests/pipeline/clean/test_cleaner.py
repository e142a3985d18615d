"""The notch and the blanker against plain twins, and on frames that they must leave alone."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bench.paths import on_path
from bench.scenarios import lone, record
from lzn.pipeline.channelise.channeliser import Channeliser
from lzn.pipeline.clean.blanker import blank
from lzn.pipeline.clean.cleaner import Cleaner
from lzn.pipeline.clean.notch import find_lines, make_notch, subtract_lines
from lzn.pipeline.records import Channel
from lzn.pipeline.simd.planar import aligned
from lzn.pipeline.simulate.interference import Band, Interferer, dirty, pulses
from tests.helpers import noise


def cleaned(*chunks):
    """And what the channeliser alone gives."""
    (plain,), cleaner = Channeliser(250e3, [Channel()]).flush(*chunks), Cleaner(0)
    parts = np.split(plain, np.cumsum([len(chunk) for chunk in chunks]))
    out = np.concatenate([cleaner.push([part], last=part is parts[-1]) for part in parts])
    return out[: len(plain)], plain


def test_the_notch_equals_its_twin():
    n, notch = np.arange(4096), make_notch()
    samples = (noise(4096) + 30 * np.exp(2j * np.pi * 300.4 / 4096 * n)).astype(np.complex64)
    out, spectrum = samples.copy(), np.fft.fft(samples * np.sin(np.pi * n / 4096) ** 2)
    assert find_lines(samples.view(np.float32), notch)
    subtract_lines(notch, out.view(np.float32))
    assert notch.lines[295:307].all() and notch.lines.sum() < 30
    assert np.abs(out - (samples - np.fft.ifft(spectrum * notch.lines))).max() < 1e-4


@pytest.mark.parametrize("level_db", [0, 20, 40, 60])
def test_a_carrier_goes_and_the_noise_stays(level_db):
    samples = noise(100_000)
    carrier = 10 ** (level_db / 20) * np.exp(0.4321j * np.arange(len(samples)))
    out, without = cleaned((samples + carrier).astype(np.complex64))[0], cleaned(samples)[1]
    assert np.mean(np.abs(out - without)[5000:90_000] ** 2) < 0.05  # the noise in the band has power 1


@pytest.mark.parametrize("length", [1, 30, 250])
def test_the_blanker_zeroes_a_pulse_and_little_else(length):
    samples, out, pulse = noise(4096 + 2 * 768), np.empty(4096, np.complex64), slice(2000, 2000 + length)
    samples[768:][pulse] = 100
    blank(samples.view(np.float32), aligned(len(samples)), out.view(np.float32))
    changed = np.flatnonzero(out != samples[768:-768])
    assert not out[pulse].any() and pulse.start - 6 <= changed.min() and changed.max() < pulse.stop + 6


@pytest.mark.parametrize("snr_db", [10, 30, 70])
@pytest.mark.parametrize("sf", range(5, 13))
def test_frames_are_left_alone(sf, snr_db):
    frames = lone(sf, 4, sf=sf, snr_db=snr_db, length=30, preamble_symbols=8 + (2000 >> sf - 5))
    frames = [replace(frame, start_s=frame.start_s + 0.02 * k) for k, frame in enumerate(frames)]
    out, plain = cleaned(record([*frames[:2], *on_path(frames[2:], doppler_hz=30)]))
    assert np.sum(np.abs(out - plain) ** 2) < 1e-4 * np.sum(np.abs(plain) ** 2)


@given(st.lists(st.integers(0, 60_000), max_size=5))
def test_the_result_does_not_depend_on_how_samples_are_cut(cuts):
    band = Band((Interferer(20, 10e3), pulses(40, 2e-5, 100)))
    (samples,) = dirty([noise(60_000)], band, 250e3, 2.0, 0)
    whole, plain = cleaned(samples)
    assert np.array_equal(cleaned(*np.split(samples, sorted(cuts)))[0], whole) and np.var(whole) < np.var(plain) / 20
