"""Decode one interleaver block from its symbols' likelihoods.

Each symbol carries one bit of every codeword. Beliefs pass between symbols and codewords for a
few rounds; each round's decision is then scored exactly, and the best is improved by local search.
CR 4/5 has an exact method of its own.
"""

import functools
import math
from dataclasses import dataclass

import numpy as np

from lzn.pipeline.lora.bit_chain import CODEBOOKS, Block, word_values
from lzn.pipeline.records import Doubles, Floats, Ints
from lzn.pipeline.simd.jit import jit

from .soft_decision_cr45 import decode_parity

#: A block is worth searching again if it has close rivals, or passes over bins that are far likelier.
SUSPECT_ERROR_PROBABILITY, SUSPECT_SCORE = 0.1, -10.0
_ROUNDS = 6  # beliefs that have not settled by then circle
_SETTLED = 1e-6  # a chance of error under which more rounds change nothing
_LEAST_BELIEF = 1e-9  # so that a product of eight stays within a double
_HOPELESS_SCORE = -4.0  # for each symbol: a decision this poor is wrong, however few rivals it has
_CLEAN = 1e-5  # the likelihood of all other bins of a block, under which there is nothing to decide


@dataclass(frozen=True, slots=True)
class DecodedBlock:
    """This is the likeliest reading of one block."""

    nibbles: Ints
    bins: Ints
    score: float  # log likelihood, against each symbol's likeliest bin
    error_probability: float  # about the probability that a nibble in use is wrong
    posteriors: Doubles  # the probability of each symbol's bin

    @property
    def suspect(self) -> bool:
        return self.error_probability > SUSPECT_ERROR_PROBABILITY or self.score < SUSPECT_SCORE


@functools.cache
def _word_bins(sf: int, rows: int) -> Ints:
    return (word_values(sf, rows) + 1) % (1 << sf)


@jit
def _word(nibbles: Ints, codebook: Ints, symbol: int) -> int:
    word = 0
    for bit in range(nibbles.size):
        word |= codebook[nibbles[(symbol + bit) % nibbles.size], symbol] << bit
    return word


@jit
def _likelihood(table: Doubles, nibbles: Ints, codebook: Ints) -> float:
    product = 1.0
    for symbol in range(table.shape[0]):
        product *= table[symbol, _word(nibbles, codebook, symbol)]
    return product


@jit
def _scale(source: Doubles, factor: float, out: Doubles) -> None:
    for k in range(out.size):
        out[k] = source[k] * factor


@jit
def _fold(low: Doubles, high: Doubles) -> tuple[float, float]:
    zeros = ones = 0.0
    for k in range(high.size):
        zeros, ones = zeros + low[k], ones + high[k]
        low[k] += high[k]
    return zeros, ones


@jit
def _symbol_to_bits(likelihoods: Doubles, odds: Doubles, weights: Doubles) -> None:
    """Turn each bit's prior odds of being 1 into the odds that this symbol adds."""
    weights[0] = 1.0
    for bit in range(odds.size):
        _scale(weights[: 1 << bit], odds[bit], weights[1 << bit : 2 << bit])
    for k in range(likelihoods.size):
        weights[k] *= likelihoods[k]
    for bit in range(odds.size - 1, -1, -1):
        zeros, ones = _fold(weights[: 1 << bit], weights[1 << bit : 2 << bit])
        odds[bit] = min(max(ones / (zeros * odds[bit]), _LEAST_BELIEF), 1 / _LEAST_BELIEF)


@jit
def _codeword_weights(odds: Doubles, codebook: Ints, skip: int, weights: Doubles) -> None:
    for nibble in range(16):
        weight = 1.0
        for symbol in range(odds.size):
            weight *= odds[symbol] if codebook[nibble, symbol] and symbol != skip else 1.0
        weights[nibble] = weight


@jit(allocates=True)
def _propagate(table: Doubles, codebook: Ints, used: int, best: Ints) -> float:
    """Leave the best decision of any round in `best`. Returns the last round's chance of error."""
    count, rows = table.shape[0], best.size
    messages, odds = np.ones((rows, count)), np.empty(rows)
    weights, sixteen, nibbles = np.empty(table.shape[1]), np.empty(16), np.zeros(rows, np.int64)
    top, error_probability = -1.0, 1.0
    for _ in range(_ROUNDS):
        for symbol in range(count):
            for bit in range(rows):
                _codeword_weights(messages[(symbol + bit) % rows], codebook, symbol, sixteen)
                zeros = ones = 0.0
                for nibble in range(16):
                    ones += sixteen[nibble] * codebook[nibble, symbol]
                    zeros += sixteen[nibble] * (1 - codebook[nibble, symbol])
                odds[bit] = min(max(ones / zeros, _LEAST_BELIEF), 1 / _LEAST_BELIEF)
            _symbol_to_bits(table[symbol], odds, weights)
            for bit in range(rows):
                messages[(symbol + bit) % rows, symbol] = odds[bit]
        unsettled = error_probability = 0.0
        for row in range(rows):
            _codeword_weights(messages[row], codebook, -1, sixteen)
            total = 0.0
            for nibble in range(16):
                total += sixteen[nibble]
                nibbles[row] = nibble if sixteen[nibble] > sixteen[nibbles[row]] else nibbles[row]
            wrong = 1 - sixteen[nibbles[row]] / total
            unsettled, error_probability = unsettled + wrong, error_probability + wrong * (row < used)
        likelihood = _likelihood(table, nibbles, codebook)
        if likelihood > top:
            top = likelihood
            for row in range(rows):
                best[row] = nibbles[row]
        if unsettled < _SETTLED:
            break
    return error_probability


@jit(allocates=True)
def _climb(table: Doubles, codebook: Ints, used: int, nibbles: Ints) -> float:
    """Change one codeword at a time while that helps. Returns the neighbours' share of the likelihood."""
    count, rows = table.shape[0], nibbles.size
    words = np.empty(count, np.int64)
    while True:
        for symbol in range(count):
            words[symbol] = _word(nibbles, codebook, symbol)
        own = top = _likelihood(table, nibbles, codebook)
        rivals, top_row, top_change = 0.0, 0, 0
        for row in range(rows):
            for change in range(1, 16):
                likelihood = 1.0
                for symbol in range(count):  # the code is linear
                    likelihood *= table[symbol, words[symbol] ^ codebook[change, symbol] << (row - symbol) % rows]
                rivals += likelihood * (row < used)
                if likelihood > 1.001 * top:
                    top, top_row, top_change = likelihood, row, change
        if top_change == 0:
            return rivals / (own + rivals)
        nibbles[top_row] ^= top_change


@jit(allocates=True)
def _gather(rows: Floats, bins: Ints, width: int, coded: int) -> Doubles:
    """Return the likelihoods by interleaved word.

    Bits of rows from `coded` on may be anything, so they count for nothing.
    """
    table = np.empty((len(rows), bins.size))
    for symbol in range(len(rows)):
        for word in range(bins.size):
            table[symbol, word] = rows[symbol, bins[word]]
        for row in range(coded, width):
            mask = 1 << (row - symbol) % width
            for word in range(bins.size):
                if word & mask:
                    table[symbol, word] = table[symbol, word ^ mask] = max(
                        table[symbol, word], table[symbol, word ^ mask]
                    )
    return table


@jit(allocates=True)
def _finish(
    rows: Floats, bins: Ints, table: Doubles, codebook: Ints, nibbles: Ints, coded: int
) -> tuple[Ints, Doubles, float]:
    """Return each symbol's word with its free bits as observed, its share of the symbol's likelihood, and the score."""
    words, shares, score = np.empty(len(rows), np.int64), np.empty(len(rows)), 0.0
    for symbol in range(len(rows)):
        word, free = _word(nibbles, codebook, symbol), 0
        for row in range(coded, nibbles.size):
            free |= 1 << (row - symbol) % nibbles.size
        score += math.log(table[symbol, word])
        words[symbol], change = word, free
        while change:
            if rows[symbol, bins[word ^ change]] > rows[symbol, bins[words[symbol]]]:
                words[symbol] = word ^ change
            change = (change - 1) & free
        total = np.float32(0)
        for k in range(rows.shape[1]):
            total += rows[symbol, k]
        shares[symbol] = rows[symbol, bins[words[symbol]]] / total
    return words, shares, score


@jit
def _best_and_rest(row: Floats) -> tuple[int, float]:
    """The rest is at least 1 unless one bin alone is the best."""
    best, tops, rest = np.int32(0), np.int32(0), np.float32(0)
    for k in range(row.size):
        top = row[k] > 0.5
        best, tops = np.int32(best + np.int32(k) * top), np.int32(tops + top)
        rest += np.float32(0) if top else row[k]
    return int(best), float(rest) + abs(tops - 1)


@jit(allocates=True)
def _read_clean(rows: Floats, codebook: Ints, width: int) -> tuple[Ints, Ints, Doubles, float]:
    """Return the nibbles, bins, posteriors and chance of error.

    That chance is 1 unless the best bins are an unrivalled codeword.
    """
    count, m = rows.shape
    nibbles, bins, posteriors = np.zeros(width, np.int64), np.empty(count, np.int64), np.ones(count)
    spacing, rivals = m >> width, 0.0
    for symbol in range(count):
        bins[symbol], rest = _best_and_rest(rows[symbol])
        value, off = divmod((bins[symbol] - 1) % m, spacing)
        word, rivals = value ^ value >> 1, rivals + rest
        if off or rivals > _CLEAN or (symbol >= 4 and word != _word(nibbles, codebook, symbol)):
            return nibbles, bins, posteriors, 1.0
        for bit in range(width if symbol < 4 else 0):
            nibbles[(symbol + bit) % width] |= (word >> bit & 1) << symbol
    return nibbles, bins, posteriors, rivals * rivals  # any other codeword differs in two symbols


class SoftBlock:
    """This holds a block's likelihoods. Of its codewords, `used` carry the frame and the rest are padding.

    With `free_padding`, the padding need not be valid codewords.
    """

    def __init__(self, rows: Floats, sf: int, block: Block, used: int, free_padding: bool = False) -> None:
        self._rows = rows[block.symbols]
        self._width = block.rows
        self._used = min(used, block.rows)
        self._coded = self._used if free_padding else block.rows
        self._bins = _word_bins(sf, block.rows)
        self._codebook = CODEBOOKS[block.cr]
        self._exact = block.cr == 1 and self._coded == block.rows

    @functools.cached_property
    def _table(self) -> Doubles:
        return _gather(self._rows, self._bins, self._width, self._coded)

    def decide(self) -> DecodedBlock:
        nibbles, bins, posteriors, error_probability = _read_clean(self._rows, self._codebook, self._width)
        return (
            DecodedBlock(nibbles, bins, 0.0, error_probability, posteriors)
            if error_probability < 1
            else self._describe(*self._search())
        )

    def _search(self) -> tuple[Ints, float]:
        nibbles = np.zeros(self._width, np.int64)
        if self._exact:
            return nibbles, decode_parity(self._table, nibbles)
        error_probability = _propagate(self._table, self._codebook, self._used, nibbles)
        return nibbles, max(error_probability, _climb(self._table, self._codebook, self._used, nibbles))

    def rivals(self, decision: DecodedBlock) -> list[DecodedBlock]:
        """Return this decision and those that follow from distrusting each of its symbols in turn, best first."""
        found = {decision.nibbles[: self._used].tobytes(): decision.nibbles}
        for symbol, row in enumerate(self._table):
            word = _word(decision.nibbles, self._codebook, symbol)
            kept, row[word] = row[word], row[word] * 1e-8
            nibbles, _ = self._search()
            row[word] = kept
            found.setdefault(nibbles[: self._used].tobytes(), nibbles)
        decisions = sorted((self._describe(nibbles, 1.0) for nibbles in found.values()), key=lambda one: -one.score)
        weights = np.exp([one.score - decisions[0].score for one in decisions])
        error_probabilities = np.maximum(1 - weights / weights.sum(), decision.error_probability)
        return [
            self._describe(one.nibbles, error_probability)
            for one, error_probability in zip(decisions, error_probabilities.tolist(), strict=True)
        ]

    def _describe(self, nibbles: Ints, error_probability: float) -> DecodedBlock:
        words, shares, score = _finish(self._rows, self._bins, self._table, self._codebook, nibbles, self._coded)
        sure = max(1 - error_probability, 0.0) if score > _HOPELESS_SCORE * len(words) else 0.0
        return DecodedBlock(nibbles, self._bins[words], score, error_probability, sure + (1 - sure) * shares)

    def likelihoods(self, candidates: Ints) -> Doubles:
        """Return the likelihood of each row of nibbles."""
        return _likelihoods(self._table, candidates, self._codebook)


@jit(allocates=True)
def _likelihoods(table: Doubles, candidates: Ints, codebook: Ints) -> Doubles:
    out = np.empty(len(candidates))
    for i in range(len(candidates)):
        out[i] = _likelihood(table, candidates[i], codebook)
    return out
