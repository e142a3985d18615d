"""What real radios and real channels do to a recording. Each takes samples at 250 kS/s with noise of power 1."""

from collections.abc import Callable

import numpy as np

from lzn.ingest.sample_formats import CS8
from lzn.pipeline.records import Samples

from .scenarios import RATE_HZ


def _phase_noise(samples: Samples, random: np.random.Generator) -> np.ndarray:
    """An oscillator with a line width of 5 Hz, far worse than a crystal."""
    return samples * np.exp(1j * np.cumsum(random.normal(0, np.sqrt(2 * np.pi * 5 / RATE_HZ), len(samples))))


def _two_paths(samples: Samples, random: np.random.Generator) -> np.ndarray:
    """An echo 3 dB down and 4 µs late, with 2 Hz of Doppler. The noise is echoed too, so new noise is added."""
    turning = np.exp(2j * np.pi * 2 * np.arange(len(samples)) / RATE_HZ)
    return samples + 0.7 * np.roll(samples, 1) * turning + random.normal(0, 0.5, (len(samples), 2)) @ [1, 1j]


def _fsk_bursts(samples: Samples, random: np.random.Generator) -> np.ndarray:
    """50 kbit/s, ±25 kHz, 10 dB over the noise, on for 5 ms in every 50."""
    bits = np.repeat(random.choice([-1, 1], len(samples) // 5 + 1), 5)[: len(samples)]
    on = np.arange(len(samples)) % 12_500 < 1250
    return samples + np.sqrt(5) * on * np.exp(2j * np.pi * np.cumsum(bits) * 25e3 / RATE_HZ)


_IMPAIRMENTS: dict[str, Callable[[Samples, np.random.Generator], np.ndarray]] = {
    "phase noise": _phase_noise,
    "two paths": _two_paths,
    "DC spike": lambda samples, _: samples + 10.0,
    "IQ imbalance": lambda samples, _: samples + (0.1 + 0.1j) * samples.conj(),
    "8-bit clipping": lambda samples, _: CS8.decode(CS8.encode(3 * samples)),
    "carrier": lambda samples, _: samples + np.exp(2j * np.pi * 21e3 / RATE_HZ * np.arange(len(samples))),
    "FSK bursts": _fsk_bursts,
}
NAMES = tuple(_IMPAIRMENTS)


def impair(name: str, samples: Samples, seed: int = 0) -> Samples:
    return _IMPAIRMENTS[name](samples, np.random.default_rng(seed)).astype(np.complex64)
