"""Soft decoding against a twin that scores every codeword of a small block."""

import functools
import itertools

import numpy as np
import pytest
import scipy.special

from lzn.pipeline.decode.soft_decision import SoftBlock
from lzn.pipeline.lora.bit_chain import Block, interleave

SF, ROWS, TRIALS = 5, 3, 150


@functools.cache
def codewords(cr):
    """Every choice of nibbles, and the bins that each sends."""
    nibbles = np.array(list(itertools.product(range(16), repeat=ROWS)))
    return nibbles, np.array([interleave(one, SF, cr) + 1 for one in nibbles]) % (1 << SF)


def trials(cr, amplitude):
    """What the decoder says of noisy blocks, and the posterior of every codeword."""
    random, (_, bins) = np.random.default_rng(cr), codewords(cr)
    for sent in random.integers(len(bins), size=TRIALS):
        spectra = random.normal(size=(4 + cr, 1 << SF))
        spectra[np.arange(4 + cr), bins[sent]] += amplitude
        rows = np.maximum(scipy.special.softmax(amplitude * spectra, axis=1), 1e-12)
        rows = (rows / rows.max(axis=1, keepdims=True)).astype(np.float32)
        scores = np.log(rows.astype(float))[np.arange(4 + cr), bins].sum(axis=1)
        decided = SoftBlock(rows, SF, Block(0, 0, ROWS, cr), ROWS).decide()
        index = int(np.ravel_multi_index(decided.nibbles, [16] * ROWS))
        assert decided.bins.tolist() == bins[index].tolist() and decided.score == pytest.approx(scores[index], abs=1e-4)
        yield decided, index, scipy.special.softmax(scores)


@pytest.mark.parametrize("amplitude", [2.0, 3.0, 7.0])
def test_cr_4_5_is_decoded_exactly(amplitude):
    agreed = 0
    for decided, index, posteriors in trials(1, amplitude):
        assert decided.error_probability == pytest.approx(1 - posteriors[index], abs=1e-5)
        assert index == posteriors.argmax() or posteriors.max() < 0.5  # symbols are decided in turn
        agreed += index == posteriors.argmax()
    assert agreed > 0.9 * TRIALS


@pytest.mark.parametrize("cr", [2, 3, 4])
def test_passing_beliefs_finds_the_likeliest_codeword(cr):
    results = list(trials(cr, 2.5))
    assert np.mean([index == posteriors.argmax() for _, index, posteriors in results]) > 0.95
    sure = [posteriors[index] for decided, index, posteriors in results if decided.error_probability < 1e-3]
    assert len(sure) > 10 and min(sure) > 0.5  # beliefs overstate how sure they are, but not of a wrong codeword
