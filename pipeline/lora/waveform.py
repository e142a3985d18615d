"""A frame's waveform, as hardware or as software transmitters send it.

Time is counted in symbols from the *anchor*, the start of the first downchirp.
"""

import math
from typing import NamedTuple

import numpy as np

from lzn.pipeline.records import Doubles, Ints, Samples
from lzn.pipeline.simd.jit import jit
from lzn.pipeline.simd.planar import F32, as_floats, phasor

#: Radios round each jump in frequency as a Gaussian of this width would.
HARDWARE_ROUNDING_CHIPS = 0.72
#: Symbols from the anchor to the end of the downchirps.
DOWNCHIRPS = 2.25


class Chirps(NamedTuple):
    """This is a frame as a list of sweeps."""

    sf: int
    edges: Doubles  # (n + 1,), in symbols from the anchor
    shifts: Ints  # (n,), the chip of the base chirp at which each begins
    directions: Ints  # (n,), 1 up and -1 down
    turns: Doubles  # (n,), the phase at which each begins
    rounding_chips: float


def chirps(sf: int, preamble_symbols: int, sync: tuple[int, int], bins: Ints, hardware: bool) -> Chirps:
    """`bins` are the peaks, on the textbook grid, of all symbols after the downchirps."""
    m = 1 << sf
    head = preamble_symbols + 2
    early = int(hardware)  # hardware's quarter downchirp is one chip short
    edges = np.concatenate([np.arange(-head, 3.0), DOWNCHIRPS - early / m + np.arange(len(bins) + 1)])
    shifts = np.zeros(len(edges) - 1, np.int64)
    shifts[head - 2 : head], shifts[head + 3 :] = sync, (bins - early) % m
    directions = np.ones_like(shifts)
    directions[head : head + 3] = -1
    quarter = m // 4 - early
    turns = np.zeros(len(shifts))
    turns[head + 3 :] = (quarter * (m - quarter) / (2 * m)) % 1  # whole sweeps end where they begin
    return Chirps(sf, edges.astype(float), shifts, directions, turns, HARDWARE_ROUNDING_CHIPS * hardware)


def render(frame: Chirps, edge_samples: Doubles, carrier_turns: Doubles, n_samples: int) -> Samples:
    """Sample a frame of unit amplitude at 0, 1, … n_samples - 1; zero outside it.

    `edge_samples` and `carrier_turns` give the position and the carrier's phase at each of
    `frame.edges`. Both run straight between them.
    """
    out = np.zeros(n_samples, np.complex64)
    _render(frame, np.ascontiguousarray(edge_samples), np.ascontiguousarray(carrier_turns), out)
    return out


# What smoothing adds to the phase near a unit jump in frequency, in steps of 1/64 of its width.
_REACH, _STEPS = 3.5, 64
_CORNER = np.array(
    [
        math.exp(-u * u / 2) / math.sqrt(2 * math.pi) - u * math.erfc(u / math.sqrt(2)) / 2
        for u in np.arange(_REACH * _STEPS + 2) / _STEPS
    ]
)


@jit
def _round_corner(turns: np.ndarray, at_sample: float, jump_turns: float, width_samples: float) -> None:
    reach = _REACH * width_samples
    for n in range(max(math.ceil(at_sample - reach), 0), min(math.ceil(at_sample + reach), turns.size)):
        step, part = divmod(abs(n - at_sample) / width_samples * _STEPS, 1.0)
        turns[n] += jump_turns * (_CORNER[int(step)] * (1 - part) + _CORNER[int(step) + 1] * part)


@jit(allocates=True)
def _render(frame: Chirps, edges: Doubles, carrier_turns: Doubles, out: Samples) -> None:
    m, shifts, rounding = 1 << frame.sf, frame.shifts, frame.rounding_chips
    turns = np.zeros(out.size, F32)
    ended_at = 0.0
    for i in range(shifts.size):
        first = min(max(math.ceil(edges[i]), 0), out.size)
        own = turns[first : min(max(math.ceil(edges[i + 1]), 0), out.size)]
        length = (frame.edges[i + 1] - frame.edges[i]) * m
        chips_per_sample = length / (edges[i + 1] - edges[i])
        begins = shifts[i] - m / 2
        sweep = frame.directions[i] / (2 * m)
        carrier = (carrier_turns[i + 1] - carrier_turns[i]) / length
        base, late_samples = frame.turns[i] + carrier_turns[i] - sweep * begins * begins, first - edges[i]
        for n in range(own.size):
            chip = (np.int32(n) + late_samples) * chips_per_sample
            swept = begins + chip - (m if begins + chip >= m / 2 else 0.0)
            phase = base + sweep * swept * swept + carrier * chip
            own[n] += F32(phase - np.rint(phase))
        if rounding > 0:
            width = rounding / chips_per_sample
            if i > 0:
                _round_corner(turns, edges[i], (2 * sweep * begins - ended_at) * rounding, width)
            ends = begins + length
            if shifts[i] > 0:
                _round_corner(turns, edges[i] + (m - shifts[i]) / chips_per_sample, -rounding, width)
                ends -= m
            ended_at = 2 * sweep * ends
    first, stop = max(math.ceil(edges[0]), 0), max(math.ceil(edges[-1]), 0)
    live, parts = turns[first:stop], as_floats(out[first:stop])
    for n in range(live.size):
        parts[2 * n], parts[2 * n + 1] = phasor(live[n])


def base_chirp(sf: int) -> np.ndarray:
    chip = np.arange(1 << sf)
    return np.exp(1j * np.pi * chip * (chip / (1 << sf) - 1))
