"""Coherent synchronisation over preamble, sync word and downchirps together.

The preamble alone fixes the fractions of time and frequency. What is left is a whole number k:
the frame starts k chips later and lies k bins higher than it seems. With the fractions removed,
every k and every place of the downchirps predicts a bin and a phase for each symbol.
"""

import cmath
import math
from collections.abc import Iterable, Iterator

import numpy as np

from lzn.pipeline.lora.priors import SyncTable, drift_priors, slip_spread_samples, sync_table
from lzn.pipeline.records import (
    OVERSAMPLING,
    PREAMBLE_USED,
    SURE_SCORE,
    Channel,
    Doubles,
    Excerpt,
    Floats,
    Hypothesis,
    Samples,
    SyncEstimate,
)
from lzn.pipeline.simd.fft import fft
from lzn.pipeline.simd.jit import kernel, leaf
from lzn.pipeline.simd.planar import noise_power, powers
from lzn.pipeline.symbols.dechirp import REACH_SAMPLES, Tools, dechirp, resample

_PREAMBLE_THRESHOLD = 15.0  # coherent power over noise
_PIECES = 8  # a window is summed in this many pieces, enough for a tone within a bin of zero
_TONES = np.arange(-12, 13) / 12
_TONE_KERNELS = np.exp(-2j * np.pi * _TONES[:, None] * ((np.arange(_PIECES) + 0.5) / _PIECES - 0.5))
_FROM_MIDDLE = np.arange(PREAMBLE_USED) - (PREAMBLE_USED - 1) / 2
_STEPS_PER_BIN = 32
_STEP_KERNELS = np.exp(-2j * np.pi * np.arange(_STEPS_PER_BIN)[:, None] / _STEPS_PER_BIN * _FROM_MIDDLE)
# A preamble's true power, beside its third strongest window's; and the odds that a window lies outside it.
_TYPICAL_SHARE, _ABSENCE_ODDS = 0.7, 0.2
_DRIFT_STEP_BINS, _SLOPE_STEP_BINS = 0.016, 0.025
# Windows from the hypothesis' boundary: the first that is read, and where downchirps may start.
_FIRST, _EARLIEST, _LATEST = -10, -2, 5
_SHORTLIST = 16
_TAIL = 15.0  # Student's degrees of freedom: one collider's peak must not decide
_MISMATCH = 0.04  # power, relative to the peak's, that the model leaves unexplained
_FAR_OFFSET_PENALTY = 1.5  # log odds against an offset over a sixteenth of the bandwidth
# Seen from the preamble's middle, the downchirps lie seven symbols on. There, an error in the offset
# leaves this variance of phase (rad²), and one in the drift that many turns for each bin a symbol.
_AHEAD, _OFFSET_VARIANCE, _LEVER, _DRIFT_RESOLVED_BINS = 7.0, 0.1, 22.0, 0.006
_FAINT_LEVEL = 40.0
_GOOD_CLOCK_SHARE = 0.25  # of the usual spread; a faint preamble measures its clock as badly as its drift
_MIN_SCORE, _RIVAL_MARGIN = 2.0, 7.0
# Least sum of the preamble's power and the score. Noise seldom reaches it, and a frame under it is
# 2 dB too faint to decode. Both grow with the spreading factor.
_EVIDENCE, _EVIDENCE_PER_SF = 3.5, 2.3


@leaf
def _vertex(before: float, top: float, after: float) -> float:
    """Where the parabola through three equally spaced values peaks, in steps from the middle."""
    bend = before - 2 * top + after
    return min(max(0.5 * (before - after) / bend, -0.5), 0.5) if bend < 0 else 0.0


@leaf
def _sums(tone: Floats, first: int, count: int) -> tuple[complex, float]:
    re, im = tone[0, first:], tone[1, first:]
    total_re = total_im = energy = np.float32(0)
    for n in range(count):
        total_re, total_im, energy = (
            total_re + re[n],
            total_im + im[n],
            energy + re[n] * re[n] + im[n] * im[n],
        )
    return complex(total_re, total_im), float(energy)


@leaf
def _tone_index(tone: int, slope: float, window: int) -> int:
    return min(max(round(tone + slope * _FROM_MIDDLE[window] * 12), 0), _TONES.size - 1)


@kernel
def _best_tone(zoom: np.ndarray, phases: np.ndarray, expected: float, spread: float) -> tuple[float, float]:
    """The tone's index at the middle, and its slope in bins a symbol. No `phases` sums powers."""
    best, best_tone, best_slope = -1e30, 0.0, 0.0
    reach, scores = int(3 * spread / _SLOPE_STEP_BINS), np.empty(_TONES.size)
    for step in range(-reach, reach + 1):
        slope = expected + step * _SLOPE_STEP_BINS
        for tone in range(_TONES.size):
            power, total = 0.0, 0j
            for j in range(PREAMBLE_USED):
                value = zoom[j, _tone_index(tone, slope, j)]
                power += value.real**2 + value.imag**2
                if phases.size:
                    total += value * phases[j]
            coherent = total.real**2 + total.imag**2
            scores[tone] = (coherent if phases.size else power) - 0.5 * (step * _SLOPE_STEP_BINS / spread) ** 2
        for tone in range(1, _TONES.size - 1):
            if scores[tone] > best:
                best, best_slope = scores[tone], slope
                best_tone = tone + _vertex(scores[tone - 1], scores[tone], scores[tone + 1])
    return best_tone, best_slope


@kernel
def _best_carrier(peaks: np.ndarray, mean: float, spread: float) -> tuple[float, float, float]:
    """Coherent power, and the offset and drift in bins, that best turn these peaks into one."""
    reach = int(2.5 * spread / _DRIFT_STEP_BINS + 0.7)
    scores, straight = np.empty((2 * reach + 1, _STEPS_PER_BIN)), np.empty(PREAMBLE_USED, np.complex128)
    row = column = 0
    for step in range(len(scores)):
        drift = mean + (step - reach) * _DRIFT_STEP_BINS
        for j in range(PREAMBLE_USED):
            straight[j] = peaks[j] * cmath.exp(-1j * np.pi * drift * _FROM_MIDDLE[j] ** 2)
        for k in range(_STEPS_PER_BIN):
            total = 0j
            for j in range(PREAMBLE_USED):
                total += straight[j] * _STEP_KERNELS[k, j]
            scores[step, k] = total.real**2 + total.imag**2 - 0.5 * ((drift - mean) / spread) ** 2
            if scores[step, k] > scores[row, column]:
                row, column = step, k
    best = scores[row, column]
    offset = column + _vertex(scores[row, column - 1], best, scores[row, (column + 1) % _STEPS_PER_BIN])
    between = _vertex(scores[row - 1, column], best, scores[row + 1, column]) if 0 < row < 2 * reach else 0.0
    return best, (offset / _STEPS_PER_BIN + 0.5) % 1 - 0.5, mean + (row + between - reach) * _DRIFT_STEP_BINS


@leaf
def _top_power(values: np.ndarray) -> float:
    top = 0.0
    for value in values:
        top = max(top, value.real**2 + value.imag**2)
    return top


@leaf
def _level_out(zoom: np.ndarray) -> None:
    """Limit each window to a little over the third strongest: one or two peaks are no preamble.

    A window that plainly lacks the peak is faded out, or the fit would bend the drift to suit its noise.
    """
    first = second = third = 0.0
    for j in range(PREAMBLE_USED):
        top = _top_power(zoom[j])
        first, second, third = max(first, top), max(second, min(first, top)), max(third, min(second, top))
    for j in range(PREAMBLE_USED):
        top, typical = _top_power(zoom[j]) + 1e-30, _TYPICAL_SHARE * third
        absence = math.exp(min(typical - 2 * math.sqrt(typical * top), 30.0)) * _ABSENCE_ODDS
        scale = min(1.3 * math.sqrt(third / top), 1.0) / (1 + absence)
        for k in range(_TONES.size):
            zoom[j, k] *= scale


@kernel
def _fit_preamble(
    samples: Samples, boundary: float, cfo_bins: float, inverted: bool, tools: Tools, slip_spread: float,
    mean_drift: float, drift_spread: float,
) -> tuple[float, float, float, float, float]:  # fmt: skip
    """Coherent power over noise; then boundary, offset, slip and drift at the boundary."""
    m, tone = tools.powers.size, tools.spare
    zoom, scale = np.zeros((PREAMBLE_USED, _TONES.size), np.complex128), PREAMBLE_USED**-0.5
    for j in range(PREAMBLE_USED):
        x = j + 0.5 - PREAMBLE_USED
        resample(samples, boundary + 2 * m * x, cfo_bins * x, cfo_bins / (2 * m), inverted, tools)
        dechirp(tools.chips, tools.chirp, 1, tone)
        energy = 1e-30
        for piece in range(_PIECES):
            total, piece_energy = _sums(tone, piece * m // _PIECES, m // _PIECES)
            energy += piece_energy
            for k in range(_TONES.size):
                zoom[j, k] += total * _TONE_KERNELS[k, piece]
        for k in range(_TONES.size):  # so that a strong collider cannot outweigh the other windows
            zoom[j, k] *= 1 / math.sqrt(energy)
    _level_out(zoom)
    phases, peaks = np.empty(PREAMBLE_USED, np.complex128), np.empty(PREAMBLE_USED, np.complex128)
    index, slope = _best_tone(zoom, phases[:0], mean_drift, slip_spread / 2 + drift_spread)
    power = offset = drift = 0.0
    for _ in range(2):
        for j in range(PREAMBLE_USED):
            peaks[j] = zoom[j, _tone_index(round(index), slope, j)] * scale
        power, offset, drift = _best_carrier(peaks, mean_drift, drift_spread)
        if power < _PREAMBLE_THRESHOLD / 1.5:
            break
        for j in range(PREAMBLE_USED):
            turns = (offset + drift / 2 * _FROM_MIDDLE[j]) * _FROM_MIDDLE[j]
            phases[j] = cmath.exp(-2j * np.pi * turns) * scale
        index, slope = _best_tone(zoom, phases, drift, slip_spread / 2)
    # The tone is the offset less the delay in chips, and its slope is the drift less the slip.
    slip, half = 2 * (drift - slope), PREAMBLE_USED / 2
    delay = 2 * (offset - (index / 12 + _TONES[0]))
    return power, boundary + delay + slip * half, cfo_bins + offset + drift * half, slip, drift


@leaf
def _log_ratio(value: complex, expected: complex, noise: float) -> float:
    """How much likelier this bin is with the expected peak in it than without."""
    error = value - expected
    absent, present = value.real**2 + value.imag**2, error.real**2 + error.imag**2
    return (_TAIL + 1) * math.log((_TAIL * noise + absent) / (_TAIL * noise + present))


@leaf
def _in_phase_bound(value: complex, power: float, noise: float) -> float:
    """No less than `_log_ratio` for a peak of this power and any phase, and far cheaper."""
    absent = value.real**2 + value.imag**2
    present = absent + power - 2 * math.sqrt(absent * power)
    ratio = (_TAIL * noise + absent) / (_TAIL * noise + present)
    return (_TAIL + 1) * 2 * (math.sqrt(ratio) - 1)


@leaf
def _bin(spectra: Floats, window: int, bin_: int) -> complex:
    return complex(spectra[window, 0, bin_], spectra[window, 1, bin_])


@kernel
def _spectra(
    samples: Samples,
    boundary: float,
    cfo_bins: float,
    slip: float,
    drift: float,
    inverted: bool,
    tools: Tools,
) -> tuple[Floats, Floats, Doubles]:
    m, count = tools.powers.size, _LATEST + 2 - _FIRST
    ups, downs, noise = (
        np.empty((count, 2, m), np.float32),
        np.empty((count, 2, m), np.float32),
        np.empty(count),
    )
    for j in range(count):
        x = j + _FIRST + 0.5
        turns, per_sample = (cfo_bins + drift / 2 * x) * x, (cfo_bins + drift * x) / (2 * m)
        resample(samples, boundary + (2 * m + slip) * x, turns, per_sample, inverted, tools)
        for direction in range(1, -2 if j + _FIRST >= _EARLIEST else 0, -2):
            out = ups[j] if direction == 1 else downs[j]
            dechirp(tools.chips, tools.chirp, direction, tools.spectrum)
            fft(tools.fft, tools.spectrum, out)
            powers(out, tools.powers)
            # Dechirped the wrong way, a frame looks like noise itself.
            noise[j] = noise_power(tools.powers) if direction == 1 else min(noise[j], noise_power(tools.powers))
    return ups, downs, noise


@leaf
def _preamble_peak(ups: Floats, noise: Doubles) -> complex:
    """The mean of bin 0 over the windows that hold the preamble."""
    peak, typical = 0j, 0.0
    for j in range(-_FIRST - PREAMBLE_USED, -_FIRST):
        typical += noise[j] / PREAMBLE_USED
    for _ in range(3):
        total, weight, power = 0j, 1e-30, abs(peak) ** 2
        for j in range(-_FIRST - PREAMBLE_USED, -_FIRST):
            value = _bin(ups, j, 0)
            trust = 1 / (noise[j] + typical / 2 + (abs(value - peak) ** 2 if power else 0.0) / 6)
            if (value * peak.conjugate()).real >= 0.3 * power:
                total, weight = total + value * trust, weight + trust
        peak = total / weight
    return peak


@leaf
def _sync_score(ups: Floats, noise: Doubles, first: int, k: int, peak: complex, table: SyncTable) -> float:
    m, any_word = ups.shape[2], 0.0
    best = -1e30
    for j in range(first, first + 2):
        top = -1e30
        for bin_ in table.bins:
            expected = peak * cmath.exp(-2j * np.pi * (bin_ * k % m) / m)
            top = max(top, _log_ratio(_bin(ups, j, bin_), expected, noise[j]))
        any_word += top
    for word in range(table.bonuses.size):
        score = table.bonuses[word]
        for j in range(2):
            bin_ = table.likely_bins[word, j]
            expected = peak * cmath.exp(-2j * np.pi * (bin_ * k % m) / m)
            score += _log_ratio(_bin(ups, first + j, bin_), expected, noise[first + j])
        best = max(best, score)
    return max(best, any_word) - table.bonuses[0]


@kernel
def _locate(
    ups: Floats, downs: Floats, noise: Doubles, max_k: int, shortest: int, phase_variance: float,
    table: SyncTable,
) -> tuple[complex, Doubles]:  # fmt: skip
    """The preamble's peak, and rows of: total score, score after the preamble, window, k, preamble length, twist."""
    m, peak = ups.shape[2], _preamble_peak(ups, noise)
    power = abs(peak) ** 2
    for j in range(noise.size):
        noise[j] = max(noise[j], _MISMATCH * power)
    found, worst = np.full((_SHORTLIST, 6), -1e9), 0
    for place in range(_EARLIEST - _FIRST, _LATEST + 1 - _FIRST):
        before, total, length = -1e9, 0.0, 0
        for count in range(1, place - 1):
            j = place - 2 - count
            total += _log_ratio(_bin(ups, j, 0), peak, noise[j])
            if count >= min(shortest, place - 2) and total > before:
                before, length = total, count
        pair_noise = noise[place] + noise[place + 1]
        trust = phase_variance / (phase_variance + pair_noise / (8 * power + 1e-30))
        for k in range(-max_k, max_k + 1):
            first, second = (
                _bin(downs, place, 2 * k & (m - 1)),
                _bin(downs, place + 1, 2 * k & (m - 1)),
            )
            both = first + second
            if both.real**2 + both.imag**2 < min(3 * pair_noise, power) + 0.2 * power:
                continue
            at_best = _in_phase_bound(first, power, noise[place]) + _in_phase_bound(second, power, noise[place + 1])
            if before + at_best <= found[worst, 0]:
                continue
            expected = peak * cmath.exp(-2j * np.pi * (k * k % m) / m)
            twist = trust * cmath.phase(both * expected.conjugate())
            expected *= cmath.exp(1j * twist)
            score = _log_ratio(first, expected, noise[place]) + _log_ratio(second, expected, noise[place + 1])
            score -= twist * twist / (2 * phase_variance) + _FAR_OFFSET_PENALTY * (16 * abs(k) > m)
            if before + score > found[worst, 0]:
                found[worst, 0], found[worst, 1], found[worst, 2] = before + score, score, place
                found[worst, 3], found[worst, 4], found[worst, 5] = k, length, twist
                for row in range(_SHORTLIST):
                    worst = row if found[row, 0] < found[worst, 0] else worst
    for row in range(_SHORTLIST):
        if found[row, 0] > -1e9:
            twisted = peak * cmath.exp(0.55j * found[row, 5])
            score = _sync_score(ups, noise, int(found[row, 2]) - 2, int(found[row, 3]), twisted, table)
            found[row, 0] += score
            found[row, 1] += score
    return peak, found


def span(hypothesis: Hypothesis) -> tuple[int, int]:
    """The positions that synchronising it reads."""
    size = OVERSAMPLING << hypothesis.sf
    boundary = int(hypothesis.boundary)
    return boundary + _FIRST * size, boundary + (_LATEST + 2) * size + 2 * REACH_SAMPLES


def synchronise(
    excerpt: Excerpt, hypothesis: Hypothesis, channel: Channel, tools: Tools
) -> Iterable[SyncEstimate] | None:
    """A few locks, likeliest first. None if there is no preamble at all.

    Those under the narrow priors on drift are worked out only if they are asked for.
    """
    locks = _locks(excerpt, hypothesis, channel, tools, 0)
    priors = len(drift_priors(hypothesis.sf, channel.bandwidth_hz))
    if locks is None or hypothesis.level > _FAINT_LEVEL or priors == 1:
        return locks

    def under_every_prior() -> Iterator[SyncEstimate]:
        yield from locks[:1]
        guesses = [(1, _GOOD_CLOCK_SHARE), *((prior, 1.0) for prior in range(1, priors))]
        later = [lock for guess in guesses for lock in _locks(excerpt, hypothesis, channel, tools, *guess) or ()]
        yield from sorted(later + locks[1:], key=lambda lock: -lock.score)[:4]

    return under_every_prior()


def _locks(
    excerpt: Excerpt, hypothesis: Hypothesis, channel: Channel, tools: Tools, prior: int, slip_share: float = 1.0
) -> list[SyncEstimate] | None:
    sf, inverted, m = hypothesis.sf, hypothesis.inverted, 1 << hypothesis.sf
    mean_drift, drift_spread = drift_priors(sf, channel.bandwidth_hz)[prior]
    power, boundary, cfo_bins, slip, drift = _fit_preamble(
        excerpt.samples, hypothesis.boundary - excerpt.origin, hypothesis.cfo_bins, inverted, tools,
        slip_spread_samples(sf) * slip_share, mean_drift, drift_spread,
    )  # fmt: skip
    least_evidence = _EVIDENCE + _EVIDENCE_PER_SF * sf
    if power < max(_PREAMBLE_THRESHOLD, least_evidence - SURE_SCORE):
        return None
    drift_variance = (2 * math.pi * _LEVER * min(drift_spread, _DRIFT_RESOLVED_BINS)) ** 2
    phase_variance = _OFFSET_VARIANCE + drift_variance
    peak, found = _locate(
        *_spectra(excerpt.samples, boundary, cfo_bins, slip, drift, inverted, tools),
        math.ceil(channel.max_cfo_bins(sf) + 1), min(channel.preamble_symbols, PREAMBLE_USED), phase_variance,
        sync_table(sf, channel.sync_words),
    )  # fmt: skip
    ranked = sorted(found.tolist(), reverse=True)[:3]
    if power + max(ranked[0][1], 0.0) < least_evidence:
        return None
    locks = []
    for total, score, place, k, length, twist in ranked:
        if score > _MIN_SCORE and total > ranked[0][0] - _RIVAL_MARGIN:
            x, ahead = place + _FIRST + k / m, _AHEAD - 1
            turns = (cfo_bins + drift / 2 * x) * x + cmath.phase(peak) / (2 * math.pi) + k * (k / m - 1) / 2
            # The twist that the downchirps showed is shared out between offset and drift.
            share = twist / (2 * math.pi) / phase_variance
            more_cfo, more_drift = share * _OFFSET_VARIANCE / _AHEAD, share * drift_variance / _LEVER
            lock = SyncEstimate(
                sf, inverted,
                anchor=excerpt.origin + boundary + (OVERSAMPLING * m + slip) * x,
                cfo_bins=cfo_bins + drift * x + k + more_cfo + more_drift * ahead,
                turns=turns + more_cfo * ahead + more_drift * (_LEVER - ahead - 0.5),
                amplitude=abs(peak),
                preamble_symbols=min(int(length), PREAMBLE_USED),
                slip_samples=slip,
                drift_bins=drift + more_drift,
                drift_prior=prior,
                score=score,
            )  # fmt: skip
            locks.append(lock)
    return locks
