"""Decode a long-interleaved frame, by passing beliefs between all its symbols and all its codewords."""

import math

import numpy as np

from lzn.pipeline.lora.bit_chain import CODEBOOKS, Layout, blocks, encode, long_block, unpack, word_values
from lzn.pipeline.records import Doubles, Ints

from .evidence import Evidence
from .soft_decision import SoftBlock
from .validate import DecodedFrame

_ROUNDS = 6
_SURE_ODDS = 30.0  # log odds of a bit, beyond which doubles no longer tell them apart
_CRC_NIBBLES = 8  # the last ones, in which the CRC misses some errors
# Passed beliefs are too sure of themselves, so these chances of error are stricter than for a block.
_MAX_TAIL_ERROR_PROBABILITY, _MAX_ERROR_PROBABILITY_WITHOUT_CRC = 1e-4, 1e-7
_MIN_MARGIN_WITHOUT_CRC = 10.0
_MAX_SHORTFALL_WITHOUT_CRC = 12.0  # of a symbol's decided bin, under its likeliest


def _posteriors(log_likelihoods: Doubles, bits: Ints, odds: Doubles) -> Doubles:
    """Return the probability of each row's words, which have these bits, given each bit's log odds of being 1."""
    scores = log_likelihoods + odds @ bits.T
    weights = np.exp(scores - scores.max(axis=1, keepdims=True))
    return weights / weights.sum(axis=1, keepdims=True)


def _added_odds(posteriors: Doubles, bits: Ints, odds: Doubles) -> Doubles:
    ratios = (posteriors @ bits + 1e-300) / (posteriors @ (1 - bits) + 1e-300)
    return np.clip(np.log(ratios) - odds, -_SURE_ODDS, _SURE_ODDS)


def _beliefs(evidence: Evidence, layout: Layout) -> tuple[Doubles, Ints, Doubles]:
    """Return the probability of each nibble's values, and each symbol's likeliest bin with its probability."""
    block, codebook = long_block(layout), CODEBOOKS[layout.header.parity_bits]
    widths, coded = np.array(block.widths, np.int64), len(block.nibbles) * codebook.shape[1]
    groups = []
    for width in set(block.widths):
        index, bins = np.flatnonzero(widths == width), (word_values(layout.sf, width) + 1) % (1 << layout.sf)
        places = (widths.cumsum() - widths)[index, None] + np.arange(width)
        table = np.log(evidence.rows[block.symbols][index][:, bins].astype(float) + 1e-30)
        groups.append((index, bins, places, table, np.arange(1 << width)[:, None] >> np.arange(width) & 1))
    to_symbols, to_codewords = np.zeros((2, widths.sum()))  # the bits that fill the last symbol are left free
    decided, sureness = np.zeros(len(widths), np.int64), np.zeros(len(widths))
    for _ in range(_ROUNDS):
        for index, bins, places, table, bits in groups:
            words = _posteriors(table, bits, to_symbols[places])
            to_codewords[places] = _added_odds(words, bits, to_symbols[places])
            decided[index], sureness[index] = bins[words.argmax(axis=1)], words.max(axis=1)
        odds = to_codewords[:coded].reshape(codebook.shape[1], -1).T
        nibbles = _posteriors(np.zeros(1), codebook, odds)
        to_symbols[:coded] = _added_odds(nibbles, codebook, odds).T.ravel()
    return nibbles, decided, sureness


def decode_long(evidence: Evidence, layout: Layout) -> DecodedFrame:
    block, (first,) = long_block(layout), blocks(layout)
    beliefs, decided, sureness = _beliefs(evidence, layout)
    nibbles, doubts = beliefs.argmax(axis=1), 1 - beliefs.max(axis=1)
    if not layout.implicit:
        head = SoftBlock(evidence.rows, layout.sf, first, block.nibbles.start).decide()
        nibbles = np.concatenate([head.nibbles[: block.nibbles.start], nibbles])
    payload, crc = unpack(nibbles, layout)
    bins, posteriors = (encode(payload, layout) + 1) % (1 << layout.sf), np.ones(layout.n_symbols)
    bins[: first.first_symbol] = evidence.rows[: first.first_symbol].argmax(axis=1)
    posteriors[: first.first_symbol], posteriors[block.symbols] = 0, sureness
    if crc == "bad":
        bins[block.symbols] = decided
    elif block.widths:  # whatever fills it
        bins[-1] = decided[-1]
    if not layout.implicit:
        bins[first.symbols] = head.bins
    index = np.arange(first.first_symbol, layout.n_symbols)
    scores = np.log(evidence.rows[index, bins[index]] + 1e-30)
    margin = float((scores + evidence.log_ratios[index]).sum()) - layout.n_nibbles * 4 * math.log(2)
    if crc == "ok":
        good = margin > 0 and doubts[-_CRC_NIBBLES:].sum() < _MAX_TAIL_ERROR_PROBABILITY
    else:
        good = crc == "none" and margin > _MIN_MARGIN_WITHOUT_CRC and scores.min() > -_MAX_SHORTFALL_WITHOUT_CRC
        good = good and doubts.sum() < _MAX_ERROR_PROBABILITY_WITHOUT_CRC ** (2 if evidence.crowded else 1)
    return DecodedFrame(layout, payload, crc, bool(good), bins, posteriors, margin)
