"""LoRa's bit chain: whitening, CRC, header, Hamming code, interleaver and Gray code.

A symbol's *value* is what the chain produces. On the textbook grid it peaks in bin value + 1.
"""

import binascii
import functools
from dataclasses import dataclass

import numpy as np

from lzn.pipeline.records import Header, Ints

HEADER_NIBBLES = 5
_HEADER_CHECK_MASKS = (0xF00, 0x8E1, 0x49A, 0x257, 0x12F)
_HAMMING_MASKS = (0b0111, 0b1110, 0b1011, 0b1101)
_LDRO_SYMBOL_S = 0.016


def _parity(bits: int) -> int:
    return bits.bit_count() & 1


def _whitening() -> bytes:
    state = 0xFF
    sequence = []
    for _ in range(255):
        sequence.append(state)
        state = (state << 1 & 0xFF) | _parity(state & 0xB8)
    return bytes(sequence)


def _codeword(nibble: int, cr: int) -> list[int]:
    masks = (0b1111,) if cr == 1 else _HAMMING_MASKS[:cr]
    return [nibble >> bit & 1 for bit in range(4)] + [_parity(nibble & mask) for mask in masks]


_WHITENING = np.frombuffer(_whitening(), np.uint8)
#: CODEBOOKS[cr][nibble, i] is the bit that the block's i-th symbol carries.
CODEBOOKS = {cr: np.array([_codeword(nibble, cr) for nibble in range(16)]) for cr in (1, 2, 3, 4)}


def payload_crc(payload: bytes) -> int:
    """Return the payload, read as a polynomial, modulo 0x11021."""
    return binascii.crc_hqx(payload[:-2], 0) ^ int.from_bytes(payload[-2:], "big")


def header_nibbles(header: Header) -> list[int]:
    bits = header.length << 4 | header.cr << 1 | header.has_crc
    check = sum(_parity(bits & mask) << (4 - i) for i, mask in enumerate(_HEADER_CHECK_MASKS))
    return [bits >> 8, bits >> 4 & 15, bits & 15, check >> 4, check & 15]


def parse_header(nibbles: Ints) -> Header | None:
    """Return the header in these nibbles, or None if its checksum fails."""
    seen = nibbles[:HEADER_NIBBLES].tolist()
    header = Header(seen[0] << 4 | seen[1], seen[2] >> 1, bool(seen[2] & 1))
    return header if header.cr and header_nibbles(header) == seen else None


def usual_ldro(sf: int, bandwidth_hz: float) -> bool:
    return (1 << sf) / bandwidth_hz > _LDRO_SYMBOL_S


@functools.cache
def word_values(sf: int, rows: int) -> Ints:
    """Return the symbol value for each interleaved word of `rows` bits."""
    words = np.arange(1 << rows)
    values = np.empty_like(words)
    values[words ^ words >> 1] = words
    return values << (sf - rows)


@dataclass(frozen=True, slots=True)
class Block:
    """This is one interleaver block, in which `rows` codewords are spread over 4 + cr symbols."""

    first_symbol: int
    first_nibble: int
    rows: int
    cr: int

    @property
    def symbols(self) -> slice:
        return slice(self.first_symbol, self.first_symbol + 4 + self.cr)

    @property
    def nibbles(self) -> slice:
        return slice(self.first_nibble, self.first_nibble + self.rows)


def first_block(sf: int, sx126x_short: bool) -> Block:
    """At SF5 and SF6 the SX126x sends two upchirps first, and then a block at the full rate."""
    return Block(2, 0, sf, 4) if sx126x_short else Block(0, 0, sf - 2, 4)


@dataclass(frozen=True, slots=True)
class Layout:
    """This is everything that decides where a frame's bits go."""

    sf: int
    header: Header
    implicit: bool = False
    ldro: bool = False
    sx126x_short: bool = False  # SF5 and SF6 as the SX126x frames them

    @property
    def payload_nibble(self) -> int:
        return 0 if self.implicit else HEADER_NIBBLES

    @property
    def n_nibbles(self) -> int:
        return self.payload_nibble + 2 * self.header.length + 4 * self.header.has_crc

    @property
    def n_symbols(self) -> int:
        return long_block(self).symbols.stop if self.header.is_long else blocks(self)[-1].symbols.stop


@functools.lru_cache(maxsize=256)
def blocks(layout: Layout) -> tuple[Block, ...]:
    """With long interleaving there is only the first, and only under a header does that hold nibbles of its own."""
    found = [first_block(layout.sf, layout.sx126x_short)]
    while (last := found[-1]).nibbles.stop < layout.n_nibbles and not layout.header.is_long:
        found.append(Block(last.symbols.stop, last.nibbles.stop, layout.sf - 2 * layout.ldro, layout.header.cr))
    return tuple(found)


@dataclass(frozen=True, slots=True)
class LongBlock:
    """In long interleaving, one block holds all the codewords, transposed.

    Sent bit i is bit i // K of codeword i % K, of K.
    """

    first_symbol: int
    nibbles: range
    widths: tuple[int, ...]  # bits in each symbol

    @property
    def symbols(self) -> slice:
        return slice(self.first_symbol, self.first_symbol + len(self.widths))


@functools.lru_cache(maxsize=256)
def long_block(layout: Layout) -> LongBlock:
    """Under a header, the first block keeps the whole bytes that it has room for. No real frame confirms that."""
    first = first_block(layout.sf, layout.sx126x_short)
    width = layout.sf - 2 * layout.ldro
    nibbles = range(0 if layout.implicit else first.rows - (first.rows - HEADER_NIBBLES) % 2, layout.n_nibbles)
    bits = len(nibbles) * (4 + layout.header.parity_bits)
    widths = list[int]()
    while bits > 0:
        widths.append(first.rows if layout.implicit and len(widths) < 8 else width)
        bits -= widths[-1]
    return LongBlock(first.first_symbol if layout.implicit else first.symbols.stop, nibbles, tuple(widths))


def _interleave_long(nibbles: Ints, layout: Layout) -> Ints:
    block = long_block(layout)
    codewords = CODEBOOKS[layout.header.parity_bits][nibbles]
    turns, rows = np.divmod(np.arange(sum(block.widths)), max(len(nibbles), 1))
    sent = np.append(codewords, np.zeros(layout.sf, np.int64))[rows * codewords.shape[1] + turns]  # it runs on
    words = np.split(sent, np.cumsum(block.widths))[:-1] if block.widths else []
    return np.array([word_values(layout.sf, len(bits))[bits @ (1 << np.arange(len(bits)))] for bits in words], np.int64)


def interleave(nibbles: Ints, sf: int, cr: int) -> Ints:
    """Return one block's symbol values. Bit b of symbol i belongs to codeword (i + b) mod rows."""
    rows = len(nibbles)
    symbol = np.arange(4 + cr)[:, None]
    bit = np.arange(rows)
    return word_values(sf, rows)[(CODEBOOKS[cr][nibbles[(symbol + bit) % rows], symbol] << bit).sum(axis=1)]


def received_bits(bins: Ints, sf: int, block: Block) -> Ints:
    """Return each codeword as it arrived, with the shape (rows, 4 + cr)."""
    dropped = sf - block.rows
    values = (bins[block.symbols] - 1 + (1 << dropped >> 1)) % (1 << sf) >> dropped
    row, symbol = np.arange(block.rows)[:, None], np.arange(4 + block.cr)
    return (values ^ values >> 1) >> (row - symbol) % block.rows & 1


def encode(payload: bytes, layout: Layout) -> Ints:
    """Return the values of the symbols after the downchirps, padded with zero nibbles."""
    octets = (np.frombuffer(payload, np.uint8) ^ _WHITENING[: len(payload)]).tolist()
    if layout.header.has_crc:
        octets += payload_crc(payload).to_bytes(2, "little")
    used = [] if layout.implicit else header_nibbles(layout.header)
    used += [nibble for octet in octets for nibble in (octet & 15, octet >> 4)]
    nibbles = np.array(used + [0] * layout.sf)
    values = np.zeros(layout.n_symbols, np.int64)
    if layout.header.is_long:
        spread = long_block(layout)
        values[spread.symbols] = _interleave_long(nibbles[list(spread.nibbles)], layout)
        nibbles[spread.nibbles.start :] = 0
    for block in () if layout.header.is_long and layout.implicit else blocks(layout):
        values[block.symbols] = interleave(nibbles[block.nibbles], layout.sf, block.cr)
    return values


def unpack(nibbles: Ints, layout: Layout) -> tuple[bytes, str]:
    """Return the payload and its CRC state: ok, bad or none."""
    body = nibbles[layout.payload_nibble : layout.n_nibbles]
    length = layout.header.length
    octets = (body[::2] | body[1::2] << 4).astype(np.uint8)
    payload = (octets[:length] ^ _WHITENING[:length]).tobytes()
    if not layout.header.has_crc:
        return payload, "none"
    return payload, "ok" if payload_crc(payload).to_bytes(2, "little") == octets[length:].tobytes() else "bad"
