"""Pack samples into few bits. The quantiser's step follows the noise, so a loud frame costs bits and hides nothing."""

import math
import zlib
from collections import deque

import numpy as np

from lzn.ingest.link.codec import deflate, inflate
from lzn.pipeline.records import Samples

#: In standard deviations of the noise in I or Q. It adds 2.5% to the noise, which is 0.11 dB.
STEP_DEVIATIONS = 0.55
_FINEST_SHARE = 2.0**-22  # of the largest value, for samples that have no noise
_POINTS = 64
_WINDOWS = 32
_TURNS = 2 * np.pi * (np.arange(_POINTS) + 0.5) / _POINTS
# Blackman and Harris's window, whose leakage is 92 dB down.
_WINDOW = 0.35875 - 0.48829 * np.cos(_TURNS) + 0.14128 * np.cos(2 * _TURNS) - 0.01168 * np.cos(3 * _TURNS)
_MIDDLE = np.arange(-_POINTS // 4, _POINTS // 4)
_QUIET_SHARE = 0.25  # of the cells of a short transform, which chirps and carriers leave to the noise
_BLOCKS_KEPT = 200
_MOST_PLANES = 3


class NoiseFloor:
    """It follows one stream's noise, in the middle half of its band, through the frames on top of it."""

    def __init__(self) -> None:
        self._powers: deque[float] = deque(maxlen=_BLOCKS_KEPT)

    def deviation(self, samples: Samples) -> float:
        """Take the next samples, and return the deviation that white noise of that density has in I or Q."""
        power = math.inf
        if len(samples) >= _POINTS:
            firsts = np.linspace(0, len(samples) - _POINTS, min(len(samples) // _POINTS, _WINDOWS)).astype(int)
            branches = samples.reshape(len(samples), -1).T
            spectra = np.fft.fft(np.nan_to_num(branches[:, firsts[:, None] + np.arange(_POINTS)]) * _WINDOW)
            by_antenna = (np.abs(spectra[..., _MIDDLE]) ** 2).reshape(len(branches), -1)
            quiet = np.sort(by_antenna, axis=1)[:, int(_QUIET_SHARE * by_antenna.shape[1])]
            if quiet.any():  # a dead antenna has no say
                power = float(quiet[quiet > 0].min()) / -math.log(1 - _QUIET_SHARE) / float(_WINDOW @ _WINDOW)
                self._powers.append(power)
        usual = sorted(self._powers)[len(self._powers) // 4] if self._powers else 0.0
        return math.sqrt(min(usual, 1.5 * power) / 2)


def pack_samples(samples: Samples, deviation: float) -> tuple[float, bytes]:
    """Return the step and the bytes: the values in steps, zigzagged, split into planes of bytes and Huffman coded."""
    parts = np.nan_to_num(np.ascontiguousarray(samples).view(np.float32).ravel(), posinf=0, neginf=0)
    step = float(
        np.float32(max(STEP_DEVIATIONS * deviation, _FINEST_SHARE * float(np.abs(parts).max(initial=0)), 1e-30))
    )
    values = np.rint(parts / np.float32(step)).astype("<i4")
    zigzag = values << 1 ^ values >> 31
    n_planes = max(-(-int(zigzag.max(initial=0)).bit_length() // 8), 1)
    planes = zigzag.view(np.uint8).reshape(-1, 4)[:, :n_planes].T
    return step, deflate(planes.tobytes(), zlib.Z_HUFFMAN_ONLY)


def unpack_samples(data: bytes | memoryview, step: float, count: int, antennas: int) -> Samples:
    """Raise ValueError unless it holds exactly so many samples."""
    n_values = 2 * count * antennas
    planes = np.frombuffer(inflate(data, _MOST_PLANES * n_values), np.uint8)
    if not len(planes) or len(planes) % n_values:
        raise ValueError("it has another number of samples")
    zigzag = np.zeros((n_values, 4), np.uint8)
    zigzag[:, : len(planes) // n_values] = planes.reshape(-1, n_values).T
    codes = zigzag.view("<i4")[:, 0]
    with np.errstate(all="ignore"):
        samples = ((codes >> 1 ^ -(codes & 1)).astype(np.float32) * np.float32(step)).view(np.complex64)
    return samples.reshape(count, antennas) if antennas > 1 else samples
