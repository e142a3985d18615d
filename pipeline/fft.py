"""An FFT of planar vectors, for powers of two from 32, that kernels can call.

It is Stockham's radix-4 form, which needs no reordering. No library offers such a call under a
permissive licence at this speed: see docs/performance.md.
"""

import functools
from typing import Any

import numpy as np

from .jit import inlined, leaf
from .records import Floats
from .simd import WIDTH, load, splat, store, store_halves, transpose
from .vector import planar

# Sets of sizes, as bits. The last pass of the others has radix 2.
_POWERS_OF_FOUR = sum(1 << bits for bits in range(0, 32, 2))
_EVEN_MIDDLE_PASSES = sum(1 << bits for bits in range(32) if (bits - 3) // 2 % 2 == 0)


@functools.cache
def twiddles(size: int) -> Floats:
    """(pass, power, re or im, butterfly), for the first two passes. Later ones pick from the first."""
    index = np.arange(size // 4)
    steps = np.array([index, index // 4 * 4])[:, None] * np.arange(1, 4)[:, None]
    return planar(np.exp(-2j * np.pi * steps / size))


@inlined
def _get(parts: Floats, index: int, size: int) -> Any:
    return load(parts, index), load(parts, size + index)


@inlined
def _times(x: Any, y: Any) -> Any:
    return x[0] * y[0] - x[1] * y[1], x[0] * y[1] + x[1] * y[0]


@inlined
def _four_point(a: Any, b: Any, c: Any, d: Any) -> Any:
    p, q, r, s = (
        (a[0] + c[0], a[1] + c[1]),
        (a[0] - c[0], a[1] - c[1]),
        (b[0] + d[0], b[1] + d[1]),
        (b[0] - d[0], b[1] - d[1]),
    )
    return (
        (p[0] + r[0], p[1] + r[1]),
        (q[0] + s[1], q[1] - s[0]),
        (p[0] - r[0], p[1] - r[1]),
        (q[0] - s[1], q[1] + s[0]),
    )


@inlined
def _butterfly(x: Floats, j: int, n: int) -> Any:
    return _four_point(_get(x, j, n), _get(x, j + (n >> 2), n), _get(x, j + (n >> 1), n), _get(x, j + 3 * (n >> 2), n))


@inlined
def _turned(y: Any, twiddle: Floats, at: int, quarter: int) -> Any:
    b, c = _times(y[1], _get(twiddle, at, quarter)), _times(y[2], _get(twiddle, at + 2 * quarter, quarter))
    return y[0], b, c, _times(y[3], _get(twiddle, at + 4 * quarter, quarter))


@inlined
def _store_rows(out: Floats, at: int, rows: Any) -> None:
    store_halves(out, at, at + 16, rows[0])
    store_halves(out, at + 4, at + 20, rows[1])
    store_halves(out, at + 8, at + 24, rows[2])
    store_halves(out, at + 12, at + 28, rows[3])


@inlined
def _store_first(y: Any, twiddle: Floats, j: int, n: int, out: Floats) -> None:
    a, b, c, d = _turned(y, twiddle, j, n >> 2)
    _store_rows(out, 4 * j, transpose(a[0], b[0], c[0], d[0]))
    _store_rows(out, n + 4 * j, transpose(a[1], b[1], c[1], d[1]))


@inlined
def _put(out: Floats, index: int, size: int, value: Any) -> None:
    store(out, index, value[0])
    store(out, size + index, value[1])


@inlined
def _put_power(out: Floats, index: int, value: Any) -> None:
    store(out, index, value[0] * value[0] + value[1] * value[1])


@leaf
def _middle_passes(source: Floats, twiddle: Floats, target: Floats) -> None:
    """All but the first and the last, to and fro between the two arrays."""
    n, quarter, stride = source.shape[1], source.shape[1] >> 2, 16
    for j in range(0, quarter, WIDTH):
        a, b, c, d = _turned(_butterfly(source, j, n), twiddle, 6 * quarter + j, quarter)
        _store_rows(target, 4 * j, (a[0], b[0], c[0], d[0]))
        _store_rows(target, n + 4 * j, (a[1], b[1], c[1], d[1]))
    while stride < quarter:
        source, target = target, source
        for first in range(0, quarter, stride):
            once = splat(twiddle[0, 0, 0, first]), splat(twiddle[0, 0, 1, first])
            twice = splat(twiddle[0, 1, 0, first]), splat(twiddle[0, 1, 1, first])
            thrice = splat(twiddle[0, 2, 0, first]), splat(twiddle[0, 2, 1, first])
            for j in range(first, first + stride, WIDTH):
                a, b, c, d = _butterfly(source, j, n)
                at = 3 * first + j
                _put(target, at, n, a)
                _put(target, at + stride, n, _times(b, once))
                _put(target, at + 2 * stride, n, _times(c, twice))
                _put(target, at + 3 * stride, n, _times(d, thrice))
        stride *= 4


@leaf
def fft(source: Floats, twiddle: Floats, spare: Floats, out: Floats) -> None:
    """Unscaled DFT. `source` is kept."""
    n = source.shape[1]
    start, other = (out, spare) if n & _EVEN_MIDDLE_PASSES else (spare, out)
    for j in range(0, n >> 2, WIDTH):
        _store_first(_butterfly(source, j, n), twiddle, j, n, start)
    _middle_passes(start, twiddle, other)
    if n & _POWERS_OF_FOUR:
        for j in range(0, n >> 2, WIDTH):
            a, b, c, d = _butterfly(out, j, n)
            _put(out, j, n, a)
            _put(out, j + (n >> 2), n, b)
            _put(out, j + (n >> 1), n, c)
            _put(out, j + 3 * (n >> 2), n, d)
    else:
        for j in range(0, n >> 1, WIDTH):
            a, b = _get(out, j, n), _get(out, j + (n >> 1), n)
            _put(out, j, n, (a[0] + b[0], a[1] + b[1]))
            _put(out, j + (n >> 1), n, (a[0] - b[0], a[1] - b[1]))


@leaf
def product_powers(source: Floats, by: Floats, twiddle: Floats, work: Floats, out: Floats) -> None:
    """The power spectrum of the product of two vectors. `work` has room for two more."""
    n, quarter = source.shape[1], source.shape[1] >> 2
    for j in range(0, quarter, WIDTH):
        a = _times(_get(source, j, n), _get(by, j, n))
        b = _times(_get(source, j + quarter, n), _get(by, j + quarter, n))
        c = _times(_get(source, j + 2 * quarter, n), _get(by, j + 2 * quarter, n))
        d = _times(_get(source, j + 3 * quarter, n), _get(by, j + 3 * quarter, n))
        _store_first(_four_point(a, b, c, d), twiddle, j, n, work[0])
    _middle_passes(work[0], twiddle, work[1])
    last = work[0 if n & _EVEN_MIDDLE_PASSES else 1]
    if n & _POWERS_OF_FOUR:
        for j in range(0, quarter, WIDTH):
            a, b, c, d = _butterfly(last, j, n)
            _put_power(out, j, a)
            _put_power(out, j + quarter, b)
            _put_power(out, j + 2 * quarter, c)
            _put_power(out, j + 3 * quarter, d)
    else:
        for j in range(0, n >> 1, WIDTH):
            a, b = _get(last, j, n), _get(last, j + (n >> 1), n)
            _put_power(out, j, (a[0] + b[0], a[1] + b[1]))
            _put_power(out, j + (n >> 1), (a[0] - b[0], a[1] - b[1]))
