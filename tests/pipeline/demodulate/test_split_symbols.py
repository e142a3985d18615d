import numpy as np
import pytest

from lzn.pipeline.demodulate.split_symbols import split_odds

M, COUNT, NOISE = 128, 200, 1 / 30  # peaks of height 1 stand as they do 4 dB over the floor


def share_found(tail, is_phased=True):
    """Each symbol is a tone in its bin, whose second half is multiplied by `tail`."""
    random, chips = np.random.default_rng(0), np.arange(M)
    bins = random.integers(0, M, COUNT)
    tones = np.exp(2j * np.pi * bins[:, None] * chips / M) * np.where(chips < M // 2, 1, tail(chips)) / M
    tones += random.normal(0, np.sqrt(NOISE / M / 2), (COUNT, 2 * M)).view(complex)
    return np.mean(split_odds(tones, bins, np.ones(COUNT, complex), np.full(COUNT, is_phased), NOISE) > 4.5)


@pytest.mark.parametrize("moved_bins", [2, -7.4, 40])
def test_half_a_symbol_in_another_bin_is_found(moved_bins):
    assert share_found(lambda chips: np.exp(2j * np.pi * moved_bins * chips / M)) > 0.85


@pytest.mark.parametrize("is_phased", [True, False])
def test_a_whole_symbol_is_not_split_and_one_that_fades_out_seldom_is(is_phased):
    assert share_found(lambda _: 1, is_phased) == 0
    assert share_found(lambda _: 0, is_phased) < 0.15
