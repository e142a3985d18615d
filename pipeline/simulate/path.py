"""What happens to one frame between its transmitter's crystal and the antenna. The defaults change nothing."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from lzn.pipeline.records import Doubles, Samples

_SCATTERERS = 32  # Clarke's model is close to Rayleigh with this many
_KNOTS_PER_TURN = 64  # of the fastest scatterer; the gain runs straight between them


@dataclass(frozen=True, slots=True)
class Echo:
    delay_s: float
    gain_db: float  # beside the first arrival


@dataclass(frozen=True, slots=True)
class Break:
    """This is something sudden that happens shortly before a frame's end, and lasts."""

    before_end_s: float
    lost_s: float = 0.0  # of samples, as in a USB overrun. If it is negative, so much is repeated
    silent_s: float = 0.0  # of signal that is missing, while time goes on
    jump_hz: float = 0.0
    jump_turns: float = 0.0
    gain_db: float = 0.0


@dataclass(frozen=True, slots=True)
class RadioPath:
    """This describes how one frame's path moves.

    Times count from the frame's start. Fading and echoes keep the mean power.
    """

    doppler_hz: float = 0.0  # the largest, of Clarke's fading. Each echo fades by itself
    rician_k_db: float | None = None  # the power of a line of sight over the scattered; None is Rayleigh
    echoes: tuple[Echo, ...] = ()
    linewidth_hz: float = 0.0  # of the oscillator's phase noise
    settle_hz: float = 0.0  # by which a warming crystal moves in the end
    settle_s: float = 0.3  # its time constant
    ramp_hz_per_s: float = 0.0  # of Doppler
    retune_s: float | None = None  # a tracker takes the ramp out again this often
    gain_step_db: float = 0.0
    gain_step_share: float = 0.5  # of the frame, at which the gain steps
    broken: Break | None = None
    seed: int = 0
    branch: int = 0  # with the same seed, another branch fades by itself and has the same transmitter


def _fading(path: RadioPath, times_s: Doubles, random: np.random.Generator) -> np.ndarray:
    knots_s = np.linspace(times_s[0], times_s[-1], 2 + int(_KNOTS_PER_TURN * path.doppler_hz * np.ptp(times_s)))
    shifts_hz = path.doppler_hz * np.cos(random.uniform(0, np.pi, _SCATTERERS + 1))
    turns = random.random(_SCATTERERS + 1)
    direct = 0.0 if path.rician_k_db is None else 1 / (1 + 10 ** (-path.rician_k_db / 10))
    weights = np.sqrt([direct, *[(1 - direct) / _SCATTERERS] * _SCATTERERS])
    gains = sum(w * np.exp(2j * np.pi * (hz * knots_s + t)) for w, hz, t in zip(weights, shifts_hz, turns, strict=True))
    return np.interp(times_s, knots_s, gains)


def _carrier_turns(path: RadioPath, times_s: Doubles, random: np.random.Generator) -> Doubles:
    step_s = times_s[1] - times_s[0]
    turns = np.zeros(len(times_s))
    if path.settle_hz:
        turns += path.settle_hz * (times_s + path.settle_s * np.expm1(-times_s / path.settle_s))
    if path.ramp_hz_per_s:
        since_s = (times_s + random.uniform(0, path.retune_s)) % path.retune_s if path.retune_s else times_s
        turns += path.ramp_hz_per_s * step_s * np.cumsum(since_s)
    if path.linewidth_hz:
        turns += np.cumsum(random.normal(0, math.sqrt(path.linewidth_hz * step_s / (2 * np.pi)), len(times_s)))
    return turns


def _break(broken: Break, samples: Samples, rate_hz: float) -> Samples:
    at = max(len(samples) - round(broken.before_end_s * rate_hz), 0)
    rest = samples[max(at + round(broken.lost_s * rate_hz), 0) :]
    turns = broken.jump_turns + broken.jump_hz / rate_hz * np.arange(len(rest))
    rest = (rest * np.exp(2j * np.pi * turns) * 10 ** (broken.gain_db / 20)).astype(samples.dtype)
    rest[: round(broken.silent_s * rate_hz)] = 0
    return np.concatenate([samples[:at], rest])


def travel(path: RadioPath, delayed: Callable[[float], Samples], rate_hz: float) -> Samples:
    """`delayed` gives the frame as it was sent, so many seconds late, always on the same samples."""
    random = np.random.default_rng(path.seed)
    arrivals = (Echo(0.0, 0.0), *path.echoes)
    amplitudes = 10 ** (np.array([echo.gain_db for echo in arrivals]) / 20)
    first = delayed(0.0)
    local = np.random.default_rng([path.seed, path.branch]) if path.branch else random
    times_s = np.arange(len(first)) / rate_hz
    total = np.zeros_like(first)
    for index, (echo, amplitude) in enumerate(zip(arrivals, amplitudes / np.linalg.norm(amplitudes), strict=True)):
        gain = _fading(path, times_s, local) if path.doppler_hz else np.exp(2j * np.pi * local.random() * bool(index))
        total += (delayed(echo.delay_s) if index else first) * (amplitude * gain)
    if (turns := _carrier_turns(path, times_s, random)).any():
        total *= np.exp(2j * np.pi * turns)
    total[round(path.gain_step_share * len(total)) :] *= 10 ** (path.gain_step_db / 20)
    return _break(path.broken, total, rate_hz) if path.broken else total
