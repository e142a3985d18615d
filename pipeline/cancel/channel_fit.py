"""Fit a rebuilt waveform to what was received: a slowly varying gain, and a short filter."""

import numpy as np

from lzn.pipeline.records import Doubles, Floats, Samples, each_branch, side_by_side
from lzn.pipeline.simd.jit import jit
from lzn.pipeline.simd.planar import F32, sum_of_squares

_MEMORIES = np.array([1.0, 0.98, 0.94, 0.85, 0.65, 0.35])  # of the smoother, from one step to the next
_FILTER_REACH = 4  # samples: enough for a receiver's filter and a late echo
_TILE_SAMPLES = 2048  # samples: these fit the cache, and their float32 sums are exact enough
_RIDGE = 1e-5  # half the band is nearly empty, so the filter is not determined there
_SIGNIFICANT = 3.0  # times what fitting noise alone would remove


@jit
def _inner(first: Floats, second: Floats) -> complex:
    """Return Σ first · conj(second), over interleaved parts."""
    re = im = F32(0)
    for n in range(min(first.size, second.size) // 2):
        a, b, c, d = first[2 * n], first[2 * n + 1], second[2 * n], second[2 * n + 1]
        re, im = re + a * c + b * d, im + b * c - a * d
    return complex(re, im)


@jit
def _ramp(parts: Floats, start: complex, step: complex) -> None:
    start_re, start_im, step_re, step_im = F32(start.real), F32(start.imag), F32(step.real), F32(step.imag)
    for n in range(parts.size // 2):
        re, im = start_re + step_re * F32(np.int32(n)), start_im + step_im * F32(np.int32(n))
        a, b = parts[2 * n], parts[2 * n + 1]
        parts[2 * n], parts[2 * n + 1] = a * re - b * im, a * im + b * re


@jit
def _add_scaled(source: Floats, factor: complex, out: Floats) -> None:
    re, im = F32(factor.real), F32(factor.imag)
    for n in range(min(source.size, out.size) // 2):
        a, b = source[2 * n], source[2 * n + 1]
        out[2 * n] += a * re - b * im
        out[2 * n + 1] += a * im + b * re


@jit(allocates=True)
def _smooth(gains: np.ndarray, weights: Doubles) -> np.ndarray:
    """Smooth as heavily as best foretells each gain from the others."""
    count = gains.size
    sums, masses = np.empty(count, np.complex128), np.empty(count)
    best, least = gains.copy(), 1e300
    for memory in _MEMORIES:
        total, mass, error_power = 0j, 1e-30, 0.0
        for j in range(count):
            sums[j], masses[j] = total, mass
            total, mass = memory * (total + weights[j] * gains[j]), memory * (mass + weights[j])
        total, mass = 0j, 0.0
        for j in range(count - 1, -1, -1):
            sums[j] += total
            masses[j] += mass
            total, mass = memory * (total + weights[j] * gains[j]), memory * (mass + weights[j])
            error = gains[j] - sums[j] * (1 / masses[j])
            error_power += weights[j] * (error.real**2 + error.imag**2)
        if error_power < least * (1 - 1 / count):
            least = error_power
            for j in range(count):
                best[j] = (sums[j] + weights[j] * gains[j]) * (1 / (masses[j] + weights[j]))
    return best


@jit(allocates=True)
def _fit_gain(received: Floats, model: Floats, step_samples: int) -> tuple[float, float]:
    """Scale `model` in place. Returns its energy and about that of what it leaves."""
    size, count = 2 * step_samples, max(model.size // (2 * step_samples), 1)
    gains, weights, energies = np.empty(count, np.complex128), np.empty(count), np.empty(count)
    left = 0.0
    for j in range(count):
        ours, theirs = model[j * size : (j + 1) * size], received[j * size : (j + 1) * size]
        energies[j], total = sum_of_squares(ours) + 1e-30, sum_of_squares(theirs)
        gains[j] = _inner(theirs, ours) * (1 / energies[j])
        weights[j] = max(total - abs(gains[j]) ** 2 * energies[j], 1e-5 * total)
        left += weights[j]
    for j in range(count):  # a step under another frame counts for less
        weights[j] = energies[j] / (weights[j] + 0.1 * left / count + 1e-30)
    gains, energy = _smooth(gains, weights), 0.0
    _ramp(model[:step_samples], gains[0], 0j)
    for j in range(count):
        stop = (j + 1) * size + step_samples if j + 1 < count else model.size
        _ramp(
            model[j * size + step_samples : stop],
            gains[j],
            (gains[min(j + 1, count - 1)] - gains[j]) * (1 / step_samples),
        )
        energy += abs(gains[j]) ** 2 * energies[j]
    return energy, left


@jit(noalias=True)
def _deal(received: Floats, model: Floats, skip: int, count: int, ours: Floats, left: Floats) -> None:
    """Make planar copies, from `skip` on, of the model and of what it leaves."""
    re, im, left_re, left_im = ours[0, skip:], ours[1, skip:], left[0, skip:], left[1, skip:]
    for n in range(count):
        re[n], im[n] = model[2 * n], model[2 * n + 1]
        left_re[n], left_im[n] = received[2 * n] - model[2 * n], received[2 * n + 1] - model[2 * n + 1]


@jit
def _planar_inner(first: Floats, at: int, second: Floats, start: int) -> complex:
    a, b, c, d = first[0, at:], first[1, at:], second[0, start:], second[1, start:]
    re = im = F32(0)
    for n in range(_TILE_SAMPLES):
        re, im = re + a[n] * c[n] + b[n] * d[n], im + b[n] * c[n] - a[n] * d[n]
    return complex(re, im)


@jit(allocates=True)
def _correlations(received: Floats, model: Floats) -> tuple[np.ndarray, np.ndarray]:
    """Correlate, at each lag, the model with itself, and what it leaves with the model."""
    reach = _FILTER_REACH
    own, cross = np.zeros(2 * reach + 1, np.complex128), np.zeros(2 * reach + 1, np.complex128)
    ours, left = np.zeros((2, _TILE_SAMPLES + 16), F32), np.zeros((2, _TILE_SAMPLES + 16), F32)
    for start in range(0, model.size // 2, _TILE_SAMPLES):
        first = max(start - reach, 0)
        skip, count = first - start + reach, min(start + _TILE_SAMPLES + 2 * reach, model.size // 2) - first
        _deal(received[2 * first :], model[2 * first :], skip, count, ours, left)
        for part in range(2):
            ours[part, skip + count :] = left[part, skip + count :] = 0
        for lag in range(2 * reach + 1):
            own[lag] += _planar_inner(ours, reach + lag, ours, reach)
            cross[lag] += _planar_inner(left, lag, ours, reach)
    return own, cross


@jit(allocates=True)
def _add_filtered(model: Floats, taps: np.ndarray) -> None:
    source = model.copy()
    for lag in range(taps.size):
        ahead, behind = 2 * max(lag - _FILTER_REACH, 0), 2 * max(_FILTER_REACH - lag, 0)
        _add_scaled(source[behind:], taps[lag], model[ahead:])


@jit(allocates=True)
def _solve(own: np.ndarray, ridge: float, cross: np.ndarray) -> np.ndarray:
    """Solve the filter's normal equations. They are positive definite, so elimination needs no pivots."""
    size, taps = own.size, cross.copy()
    gram = np.empty((size, size), np.complex128)
    for row, column in np.ndindex(size, size):
        gram[row, column] = (
            own[row - column] + ridge * (row == column) if row >= column else own[column - row].conjugate()
        )
    for pivot, row in np.ndindex(size, size):
        if row != pivot:
            factor = gram[row, pivot] * (1 / gram[pivot, pivot].real)
            taps[row] -= factor * taps[pivot]
            for column in range(size):
                gram[row, column] -= factor * gram[pivot, column]
    for row in range(size):
        taps[row] *= 1 / gram[row, row].real
    return taps


def fit(received: Samples, model: Samples, step_samples: int, moving: bool = False) -> tuple[float, float]:
    """Shape `model` in place to match `received`, with a gain measured in steps.

    Returns the mean power of it and of the rest."""
    theirs, ours = received.view(F32), model.view(F32)
    energy, left = _fit_gain(theirs, ours, step_samples if moving else 4 * step_samples)
    if energy > left / 4:  # a weaker frame's details lie under the noise
        own, cross = _correlations(theirs, ours)
        taps = _solve(own, _RIDGE * energy + 4 * left / len(model), cross)
        if np.vdot(taps, cross).real > _SIGNIFICANT * len(taps) * left / len(model):
            _add_filtered(ours, taps)
            energy, left = _fit_gain(theirs, ours, step_samples)
    return energy / len(model), left / len(model)


def fit_branches(
    received: Samples, model: Samples, step_samples: int, moving: bool
) -> tuple[Samples, int, float, float]:
    """Return the model as each branch has it, the branch with the best SNR, and the two powers of `fit` there.

    It is fitted along the covariance's own axes, where a jammer spoils one fit instead of all.
    """
    wide = received.astype(complex)
    axes = np.linalg.eigh(wide.conj().T @ wide)[1].astype(np.complex64)
    models = [model.copy() for _ in axes]
    for along, own in zip(each_branch(received @ axes), models, strict=True):
        fit(along, own, step_samples, moving)
    fitted = side_by_side(models) @ axes.conj().T
    powers, left = (np.mean(np.abs(part) ** 2, axis=0, dtype=float) for part in (fitted, received - fitted))
    best = int((powers / (left + 1e-9 * left.max() + 1e-30)).argmax())
    return fitted, best, float(powers[best]), float(left[best])
