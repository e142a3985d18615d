"""Rendering against a twin that integrates the frequency in double precision."""

import math

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter1d

from lzn.pipeline.lora.waveform import chirps, render

FINE = 256  # points a chip


def integrated_turns(sf, preamble_symbols, sync, bins, hardware):
    """The phase at each of FINE points a chip, from the first."""
    m, early = 1 << sf, int(hardware)
    chips = (np.arange(m * FINE) + 0.5) / FINE
    ups = [(chips + shift) % m / m - 0.5 for shift in [0] * preamble_symbols + [*sync, *(bins - early)]]
    downs = np.tile(0.5 - chips / m, 3)[: (9 * m // 4 - early) * FINE]
    frequency = np.concatenate([*ups[: preamble_symbols + 2], downs, *ups[preamble_symbols + 2 :]])
    turns = np.concatenate([[0], np.cumsum(frequency) / FINE])
    if not hardware:
        return turns
    jumps = np.diff(frequency, prepend=frequency[0])
    steps = np.cumsum(np.where(np.abs(jumps) > 0.5 / m, jumps, 0))
    rounding = gaussian_filter1d(steps, 0.72 * FINE, mode="nearest") - steps
    return turns + np.concatenate([[0], np.cumsum(rounding) / FINE])


@pytest.mark.parametrize("hardware", [False, True])
@pytest.mark.parametrize("sf", [5, 7])
def test_render_equals_its_twin(sf, hardware):
    m, random = 1 << sf, np.random.default_rng(sf)
    bins, per_chip, lead, cfo_bins = np.array([0, 1, m - 1, *random.integers(m, size=5)]), 2.37, 3.6, 1.3
    frame = chirps(sf, 6, (8, 16), bins, hardware)
    edges = lead + (frame.edges + 8) * m * per_chip
    out = render(frame, edges, cfo_bins * (frame.edges + 8), math.ceil(edges[-1]) + 5)
    chips, turns = (np.arange(len(out)) - lead) / per_chip, integrated_turns(sf, 6, (8, 16), bins, hardware)
    expected = np.exp(2j * np.pi * (np.interp(chips * FINE, np.arange(len(turns)), turns) + cfo_bins * chips / m))
    expected[(chips < 0) | (chips * FINE >= len(turns) - 1)] = 0
    assert np.abs(out - expected).max() < 2e-3  # the table of corners is interpolated, and ends at 3.5 widths
