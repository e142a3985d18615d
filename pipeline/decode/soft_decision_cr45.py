"""Exact decoding of a CR 4/5 block, whose five words, suitably rotated, XOR to zero.

Passing beliefs is too sure of itself on this code. Sums over all its codewords are XOR
convolutions, which the Walsh-Hadamard transform makes cheap.
"""

import numpy as np

from lzn.pipeline.records import Doubles, Ints
from lzn.pipeline.simd.jit import jit

_CERTAIN = 1e-10  # a chance of error under which the best words stand, if they fit the parity


@jit
def _hadamard(values: Doubles, spare: Doubles) -> None:
    source, target, half = values, spare, values.size // 2
    size = 1
    while size < values.size:
        _pairs(source[:half], source[half:], target)
        source, target, size = target, source, 2 * size
    for k in range(values.size):
        values[k] = source[k]


@jit
def _pairs(low: Doubles, high: Doubles, out: Doubles) -> None:
    for k in range(low.size):
        out[2 * k], out[2 * k + 1] = low[k] + high[k], low[k] - high[k]


@jit(allocates=True)
def decode_parity(table: Doubles, nibbles: Ints) -> float:
    """Fill `nibbles` from the likelihoods (5, 2^rows) of each symbol's words. Returns the chance of error."""
    rows, size = nibbles.size, table.shape[1]
    aligned, words = np.empty((5, size)), np.zeros(5, np.int64)  # bit r of an aligned word is in codeword r
    single = double = 0.0
    for symbol in range(5):
        turn, total, top = symbol % rows, 0.0, 0.0
        for word in range(size):
            value = table[symbol, (word >> turn | word << (rows - turn)) & (size - 1)]
            aligned[symbol, word], total = value, total + value
            if value > top:
                top, words[symbol] = value, word
        single, double = single + (total / top - 1), double + single * (total / top - 1)
    error_probability = double  # any other codeword differs in two symbols
    if words[0] ^ words[1] ^ words[2] ^ words[3] != words[4] or error_probability > _CERTAIN:
        # rest[i, w]: the likelihood that symbols from i on XOR to w.
        rest, product, spare = aligned.copy(), np.ones(size), np.empty(size)
        for symbol in range(4, 0, -1):
            _hadamard(rest[symbol], spare)
            for word in range(size):
                product[word] *= rest[symbol, word]
                rest[symbol, word] = product[word] / size
            _hadamard(rest[symbol], spare)
        so_far, likelihood, total = 0, 1.0, 1e-300
        for symbol in range(4):
            top = -1.0
            for word in range(size):
                value = aligned[symbol, word] * max(rest[symbol + 1, word ^ so_far], 1e-15)
                total += value * (symbol == 0)
                if value > top:
                    top, words[symbol] = value, word
            so_far, likelihood = so_far ^ words[symbol], likelihood * aligned[symbol, words[symbol]]
        error_probability = max(1 - likelihood * aligned[4, so_far] / total, 0.0)
    for row in range(rows):
        nibbles[row] = 0
        for symbol in range(4):
            nibbles[row] |= (words[symbol] >> row & 1) << symbol
    return error_probability
