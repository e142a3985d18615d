"""Vectorised building blocks: unit phasors, powers and a noise estimate.

Complex vectors here are *planar*: shape (2, n), real parts then imaginary parts.
"""

import math
from collections.abc import Callable
from typing import Any, cast

import numpy as np
from numba import extending, types

from lzn.pipeline.records import Floats, Samples

from .jit import jit

F32 = np.float32
_CACHE_LINE_BYTES = 64
LINE_SAMPLES = _CACHE_LINE_BYTES // 8
_GEOMETRIC_TO_MEAN = 1.781  # exp(Euler's constant): powers of Gaussian noise are exponential
_FLOAT_BITS_BIAS = 126.943  # 127, less the mean error of reading a mantissa as its logarithm


def aligned(*shape: int, zeroed: bool = True) -> Floats:
    """Allocate floats that start on a cache line, so that no vector load straddles two."""
    size = math.prod(shape)
    raw = (np.zeros if zeroed else np.empty)(size + _CACHE_LINE_BYTES // 4, F32)
    skip = -raw.__array_interface__["data"][0] % _CACHE_LINE_BYTES // 4
    return raw[skip : skip + size].reshape(shape)


def aligned_samples(count: int) -> Samples:
    """Allocate aligned samples, which are not zeroed."""
    return aligned(2 * count, zeroed=False).view(np.complex64)


def read_only(values: np.ndarray) -> np.ndarray:
    """Return a view that cannot be written. Kernels then need one version for our arrays and for shared ones."""
    view = values.view()
    view.flags.writeable = False
    return view


def planar(values: np.ndarray) -> Floats:
    out = aligned(*values.shape[:-1], 2, values.shape[-1])
    out[..., 0, :], out[..., 1, :] = values.real, values.imag
    return out


def _as_floats(typer: Any, samples: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        given = context.make_array(samples)(context, builder, values[0])
        view = context.make_array(signature.return_type)(context, builder)
        view.data, view.itemsize = builder.bitcast(given.data, view.data.type), given.itemsize.type(4)
        view.nitems = builder.add(given.nitems, given.nitems)
        view.shape = builder.insert_value(given.shape, view.nitems, 0)
        view.strides = builder.insert_value(given.strides, view.itemsize, 0)
        return view._getvalue()

    suits = (samples.dtype, samples.ndim, samples.layout) == (types.complex64, 1, "C")
    return (samples.copy(dtype=types.float32)(samples), emit) if suits else None


#: In a kernel: `samples.view(F32)`, which is slow to compile. The samples must outlive it, as an argument's do.
as_floats: Callable[[Samples], Floats] = cast(Any, extending.intrinsic(_as_floats))


@jit
def rotation(turns: float) -> complex:
    """exp(2πi · turns). `cmath.exp` is slow to compile."""
    return complex(math.cos(2 * math.pi * turns), math.sin(2 * math.pi * turns))


@jit
def phasor(turns: np.float32) -> tuple[np.float32, np.float32]:
    """Return the cosine and the sine to within 2e-5, without branches, so that loops over it vectorise."""
    x = (turns - np.rint(turns)) * F32(np.pi)
    xx = x * x
    sin = x * (F32(0.9999966) + xx * (F32(-0.16664828) + xx * (F32(0.00830632) - xx * F32(0.00018363))))
    cos = F32(0.9999933) + xx * (F32(-0.49991244) + xx * (F32(0.04148775) - xx * F32(0.00127121)))
    return cos * cos - sin * sin, F32(2) * sin * cos


@jit
def powers(spectrum: Floats, out: Floats) -> None:
    for k in range(out.size):
        out[k] = spectrum[0, k] * spectrum[0, k] + spectrum[1, k] * spectrum[1, k]


@jit
def noise_power(bin_powers: Floats) -> float:
    """Estimate the mean noise power from the geometric mean, which a few peaks hardly move.

    It is steadier than the median and takes one pass: a float's bits are nearly its logarithm.
    """
    total = np.int32(0)
    for k in range(bin_powers.size):
        total = np.int32(total + (F32(bin_powers[k]).view(np.int32) >> 15))
    return _GEOMETRIC_TO_MEAN * 2.0 ** (total / (256.0 * bin_powers.size) - _FLOAT_BITS_BIAS) + 1e-30


@jit
def peak_power(bin_powers: Floats) -> np.float32:
    """Return the largest of some non-negative floats. Their bits sort alike, and that form vectorises."""
    top = np.int32(0)
    for k in range(bin_powers.size):
        top = max(top, F32(bin_powers[k]).view(np.int32))
    return np.int32(top).view(F32)


@jit
def power_of(value: complex) -> float:
    return value.real**2 + value.imag**2


@jit
def sum_of_squares(parts: Floats) -> float:
    total = F32(0)
    for n in range(parts.size):
        total += parts[n] * parts[n]
    return float(total)
